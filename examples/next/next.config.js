/** @type {import('next').NextConfig} */
export default {
  // The example lies inside another project, whose folder Next would otherwise take for the root.
  turbopack: { root: import.meta.dirname },
  // By default, `next build` and `next dev` look for upgrades on the network, and `next dev` writes an AGENTS.md.
  experimental: { agentUpgrade: false },
  agentRules: false,
};
