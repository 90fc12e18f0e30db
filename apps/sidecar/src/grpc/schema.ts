// The package outrigger.v1, read from the .proto files that users get too.
import protobuf from 'protobufjs';
import { PROTO_FILES, protoRoot } from './proto-files.js';

export const PACKAGE = 'outrigger.v1';

/** Its fields are named in camel case, as in REST. */
export const schema = protoRoot.loadSync(PROTO_FILES);

export type Definition = protobuf.Type | protobuf.Enum | protobuf.Service;

/** What the packages under a namespace define at their top level. */
export function definitionsOf({ nestedArray }: protobuf.NamespaceBase): Definition[] {
  return nestedArray.flatMap((member) =>
    member.constructor === protobuf.Namespace ? definitionsOf(member) : [member as Definition],
  );
}

export function messageType(name: string): protobuf.Type {
  return schema.lookupType(`${PACKAGE}.${name}`);
}

/** The words that REST uses for the members of an enum, by number: ACCESS_READ is `read`. */
export function wordsOf({ valuesById }: protobuf.Enum): Map<number, string> {
  const prefix = valuesById[0]!.length - 'UNSPECIFIED'.length;
  return new Map(
    Object.entries(valuesById).map(([id, name]) => [Number(id), name.slice(prefix).toLowerCase()]),
  );
}
