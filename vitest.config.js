import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const libs = fileURLToPath(new URL('libs', import.meta.url));

export default defineConfig({
  // Unit tests import the source; end-to-end tests run the built command, which global-setup.js builds.
  resolve: { alias: [{ find: /^#(\w+)\/(.*)\.js$/, replacement: `${libs}/$1/src/$2.ts` }] },
  test: {
    include: ['{apps,libs}/*/test/**/*.test.js', 'test/**/*.test.js'],
    globalSetup: 'test/support/global-setup.js',
    reporters: ['default', './test/support/count-reporter.js'],
    testTimeout: 60_000,
    hookTimeout: 120_000,
    // Most suites wait on servers, so a few more workers than cores still pays.
    maxWorkers: 3,
  },
});
