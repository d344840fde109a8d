// Bundles /client for browsers with the bundler that the argument names, and prints the code and its source files.
const BUNDLERS = {
  async esbuild() {
    const { build } = await import('esbuild');
    const { outputFiles, metafile } = await build({
      entryPoints: ['entry.mjs'],
      bundle: true,
      minify: true,
      platform: 'browser',
      format: 'iife',
      globalName: 'bundled',
      metafile: true,
      write: false,
    });
    return { code: outputFiles[0].text, sources: Object.keys(metafile.inputs) };
  },
  async vite() {
    const { build } = await import('vite');
    const lib = { entry: 'entry.mjs', formats: ['iife'], name: 'bundled', fileName: 'bundled' };
    const [{ output }] = await build({ configFile: false, logLevel: 'silent', build: { lib, write: false } });
    return { code: output[0].code, sources: output[0].moduleIds };
  },
};

console.log(JSON.stringify(await BUNDLERS[process.argv[2]]()));
