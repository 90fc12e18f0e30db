// Preloaded into processes that tests start, so that none outlives a test runner that was killed.
process.stdin.on('end', () => process.exit(1)).resume();
process.stdin.unref?.();
