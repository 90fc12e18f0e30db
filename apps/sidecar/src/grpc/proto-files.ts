// The .proto files that users get too. They can be loaded one by one, ahead of schema.ts.
import { readdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import protobuf from 'protobufjs';

const FOLDER = join(
  dirname(createRequire(import.meta.url).resolve('outrigger-sidecar/package.json')),
  'proto',
);

export const PROTO_FILES = readdirSync(join(FOLDER, 'outrigger/v1')).map((name) => `outrigger/v1/${name}`);

/** It reads no file twice. */
export const protoRoot = new protobuf.Root();
protoRoot.resolvePath = (_origin, target) => join(FOLDER, target);
