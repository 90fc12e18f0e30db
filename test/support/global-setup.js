export async function setup() {
  // `npm test` has just built; a bare `vitest` has not.
  if (process.env.npm_lifecycle_event !== 'test') await import('../../scripts/build.js');
}
