// Loaded into a sidecar: on SIGUSR2 it prints the CommonJS packages that the process has loaded.
process.on('SIGUSR2', () => {
  const names = Object.keys(require.cache).map(
    (path) => /.*node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(path)?.[1],
  );
  console.log(`packages: ${JSON.stringify([...new Set(names)].filter(Boolean))}`);
});
