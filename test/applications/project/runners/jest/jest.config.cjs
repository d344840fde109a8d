const project = (folder, options) => ({ rootDir: `${__dirname}/${folder}`, transform: {}, ...options });

module.exports = {
  projects: [
    project('default'),
    project('mapper', { moduleNameMapper: { '^ioredis$': 'ioredis-mock' } }),
    project('manual'),
    project('modern', { fakeTimers: { enableGlobally: true } }),
    project('legacy', { fakeTimers: { enableGlobally: true, legacyFakeTimers: true }, resetMocks: true }),
    // The tests write the samples of docs/testing.md into this folder.
    { rootDir: `${__dirname}/../docs`, testMatch: ['**/*.test.js'] },
  ],
};
