// gRPC behind the interface that the suite uses: requests and answers are in the forms of REST.
import { collect, connectGrpc } from '../support/grpc.js';

const ENUMS = {
  access: 'ACCESS',
  isolation: 'ISOLATION',
  direction: 'DIRECTION',
  mode: 'LOCK_MODE',
  pool: 'POOL',
};
const INT64_FIELDS = new Set(['rowCount', 'size', 'timeline']);

function toValue(value) {
  if (value === null) return { nullValue: 0 };
  if (Array.isArray(value)) return { arrayValue: { values: value.map(toValue) } };
  if (typeof value === 'number')
    return Number.isInteger(value) ? { intValue: value } : { doubleValue: value };
  if (typeof value === 'object') return { jsonValue: JSON.stringify(value) };
  return typeof value === 'boolean' ? { boolValue: value } : { stringValue: value };
}

function fromValue(value, kind) {
  const [[member, content]] = Object.entries(value);
  if (member === 'nullValue') return null;
  if (member === 'arrayValue') return content.values.map((item) => fromValue(item, kind));
  if (member === 'intValue') return kind === 'VALUE_KIND_BIGINT' ? content : Number(content);
  if (member === 'doubleValue') return Number.isFinite(content) ? content : String(content);
  if (member === 'bytesValue') return content.toString('base64');
  return member === 'jsonValue' ? JSON.parse(content) : content;
}

function mapValues(object, convert) {
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [key, convert(value, key)]));
}

function toMessage({ params, types, values, paramSets, statements, ...rest }) {
  const message = mapValues(rest, (value, key) =>
    key in ENUMS ? `${ENUMS[key]}_${value.toUpperCase()}` : value,
  );
  if (Array.isArray(params)) message.params = params.map(toValue);
  else if (params) message.namedParams = mapValues(params, toValue);
  if (Array.isArray(types)) message.types = types.map((type) => type ?? '');
  else message.namedTypes = types;
  return {
    ...message,
    values: values && mapValues(values, toValue),
    paramSets: paramSets?.map((set) => toMessage({ params: set })),
    statements: statements?.map(toMessage),
  };
}

function rowsOf(rows, columns) {
  return rows.map(({ values }) => values.map((value, index) => fromValue(value, columns[index].kind)));
}

function fromMessage(message) {
  if (Array.isArray(message)) return message.map(fromMessage);
  if (typeof message !== 'object' || message === null) return message;
  return mapValues(message, (value, key) => {
    if (key === 'rows') return rowsOf(value, message.columns);
    if (key === 'out') return mapValues(value, (cell) => fromValue(cell));
    if (key === 'rowCounts') return value.map(Number);
    return INT64_FIELDS.has(key) || (key === 'position' && /^\d+$/.test(value))
      ? Number(value)
      : fromMessage(value);
  });
}

function problemError(error) {
  return error.problem ? Object.assign(new Error(error.problem.detail), fromMessage(error.problem)) : error;
}

export function grpcTransport(sidecar, _contract, token) {
  const client = connectGrpc(sidecar.grpcAddress, { headers: { authorization: `Bearer ${token}` } });
  const rpcOf = (name) => `${name[0].toUpperCase()}${name.slice(1)}`;

  async function send(name, { data, ...request }, headers) {
    if (name === 'readLob') {
      const messages = await collect(client.stream('ReadLob', request));
      return { data: Buffer.concat(messages.map((message) => message.data)) };
    }
    if (!data) return fromMessage(await client.call(rpcOf(name), toMessage(request), { headers }));
    const answer = client.upload(rpcOf(name));
    answer.call.write(request);
    for (let at = 0; at < data.length; at += 100_000)
      answer.call.write({ data: data.subarray(at, at + 100_000) });
    answer.call.end({ last: true });
    return fromMessage(await answer);
  }

  async function* stream(request) {
    let columns;
    try {
      for await (const message of client.stream('StreamQuery', toMessage(request))) {
        if (!columns) yield { columns: (columns = message.columns) };
        if (message.rows.length > 0) yield { rows: rowsOf(message.rows, columns) };
        if (message.end) yield { end: fromMessage(message.end) };
      }
    } catch (error) {
      throw problemError(error);
    }
  }

  return {
    call: (name, request = {}, headers) =>
      send(name, request, headers).catch((error) => Promise.reject(problemError(error))),
    stream,
    abandon(name, request) {
      const answer = client.call(rpcOf(name), toMessage(request));
      answer.catch(() => undefined);
      return () => answer.call.cancel();
    },
    close: client.close,
  };
}
