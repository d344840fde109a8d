/** @type {import('next').NextConfig} */
export default {
  // The example lies inside another project, whose folder Next would otherwise take for the root.
  turbopack: { root: import.meta.dirname },
};
