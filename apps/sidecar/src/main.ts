#!/usr/bin/env node
import { runCommand } from './cli/commands.js';

const exitCode = await runCommand(process.argv.slice(2));
// Output to a pipe is asynchronous on some systems, and a driver's stray timer must not keep a pod alive.
process.stdout.write('', () => process.exit(exitCode));
