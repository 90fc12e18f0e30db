// The schema as FileDescriptorProtos, for server reflection. Those that protobufjs makes have no imports
// and misname map entries, so that clients in other languages refuse them.
import protobuf from 'protobufjs';
import descriptor from 'protobufjs/ext/descriptor/index.js';
import { definitionsOf, type Definition } from './schema.js';

// Files that were not read from the disk.
const FILE_OF_PACKAGE: Record<string, string> = {
  'google.protobuf': 'google/protobuf/struct.proto',
  'grpc.health.v1': 'grpc/health/v1/health.proto',
};

export function* fileDescriptors(roots: protobuf.Root[]): Generator<Uint8Array, void> {
  const definitions = roots.flatMap(definitionsOf);
  const { FileDescriptorProto } = descriptor;
  for (const name of new Set(definitions.map(fileOf))) {
    const own = definitions.filter((definition) => fileOf(definition) === name);
    const imports = new Set(own.flatMap(typesUsedBy).map(fileOf));
    const file = FileDescriptorProto.fromObject({
      name,
      package: packageOf(own[0]!),
      syntax: 'proto3',
      dependency: [...imports].filter((other) => other !== name),
      messageType: own.filter((member) => member instanceof protobuf.Type).map(describeMessage),
      enumType: own.filter((member) => member instanceof protobuf.Enum).map(describeEnum),
      service: own.filter((member) => member instanceof protobuf.Service).map(describeService),
    });
    yield FileDescriptorProto.encode(file).finish();
  }
}

function packageOf({ parent }: Definition): string {
  return parent instanceof protobuf.Type ? packageOf(parent) : parent!.fullName.slice(1);
}

function fileOf(definition: Definition): string {
  return FILE_OF_PACKAGE[packageOf(definition)] ?? definition.filename!.split(/[\\/]/).slice(-3).join('/');
}

function typesUsedBy(definition: Definition): Definition[] {
  if (definition instanceof protobuf.Enum) return [];
  if (definition instanceof protobuf.Type)
    return definition.fieldsArray.flatMap((field) => field.resolvedType ?? []);
  return definition.methodsArray.flatMap((rpc) => [rpc.resolvedRequestType!, rpc.resolvedResponseType!]);
}

function describeMessage({ name, fullName, fieldsArray, oneofsArray, nestedArray }: protobuf.Type): object {
  const entryName = (field: protobuf.Field): string =>
    `${field.name[0]!.toUpperCase()}${field.name.slice(1)}Entry`;
  return {
    name,
    field: fieldsArray.map((field) => ({
      ...describeField(field.name, field.id, field.map || field.repeated),
      ...(field.map ? { type: 'TYPE_MESSAGE', typeName: `${fullName}.${entryName(field)}` } : typeOf(field)),
      ...(field.partOf && { oneofIndex: oneofsArray.indexOf(field.partOf) }),
      proto3Optional: field.options?.proto3_optional as true | undefined,
    })),
    oneofDecl: oneofsArray.map((oneof) => ({ name: snakeCase(oneof.name) })),
    enumType: nestedArray.filter((member) => member instanceof protobuf.Enum).map(describeEnum),
    nestedType: fieldsArray
      .filter((field) => field.map)
      .map((field) => ({
        name: entryName(field),
        field: [
          { ...describeField('key', 1), type: 'TYPE_STRING' },
          { ...describeField('value', 2), ...typeOf(field) },
        ],
        options: { mapEntry: true },
      })),
  };
}

function describeField(name: string, number: number, repeated = false): object {
  return {
    name: snakeCase(name),
    jsonName: name,
    number,
    label: repeated ? 'LABEL_REPEATED' : 'LABEL_OPTIONAL',
  };
}

function typeOf({ type, resolvedType }: protobuf.Field): object {
  if (!resolvedType) return { type: `TYPE_${type.toUpperCase()}` };
  return {
    type: resolvedType instanceof protobuf.Enum ? 'TYPE_ENUM' : 'TYPE_MESSAGE',
    typeName: resolvedType.fullName,
  };
}

function describeEnum({ name, values }: protobuf.Enum): object {
  return { name, value: Object.entries(values).map(([member, number]) => ({ name: member, number })) };
}

function describeService({ name, methodsArray }: protobuf.Service): object {
  return {
    name,
    method: methodsArray.map((rpc) => ({
      name: rpc.name,
      inputType: rpc.resolvedRequestType!.fullName,
      outputType: rpc.resolvedResponseType!.fullName,
      clientStreaming: rpc.requestStream,
      serverStreaming: rpc.responseStream,
    })),
  };
}

function snakeCase(name: string): string {
  return name.replace(/[A-Z]/g, (capital) => `_${capital.toLowerCase()}`);
}
