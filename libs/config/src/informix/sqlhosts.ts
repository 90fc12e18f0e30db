// Lines are `name nettype host service [options]`. Only those that are needed are checked.
import { SettingsError, within } from '../errors.js';
import { nearest } from '../nearest.js';
import { isHost } from '../urls/hosts.js';
import { servicePort } from './services.js';

export interface InformixServer {
  name: string;
  host: string;
  port: number;
  tls: boolean;
}

interface Line {
  number: number;
  name: string;
  nettype: string;
  /** Host, service and options. */
  fields: string[];
}

const TCP = /^(on|ol)(soc|tli)(tcp|ssl|imc)$/;
/** DRDA and local transports, which the JDBC driver cannot use. */
const UNUSABLE = /^dr|ipc|^(on)?sqlmux$/;

function readLines(text: string): Line[] {
  const lines = new Map<string, Line>();
  text.split('\n').forEach((line, index) => {
    const [name, nettype = '', ...fields] = line.replace(/#.*/, '').trim().split(/\s+/);
    if (name && !lines.has(name))
      lines.set(name, { number: index + 1, name, nettype: nettype.toLowerCase(), fields });
  });
  return [...lines.values()];
}

/** Found in any column, so that a member with a missing field is reported rather than left out. */
function option({ fields }: Line, key: string): string | undefined {
  const options = fields.join(' ').replace(/\([^)]*\)/g, '');
  return new RegExp(`(?:^|[\\s,])${key}\\s*=\\s*([^\\s,]+)`, 'i').exec(options)?.[1];
}

function sameName(a: string | undefined, b: string): boolean {
  return a?.toLowerCase() === b.toLowerCase();
}

function membersOf(group: Line, lines: Line[]): Line[] {
  const last = option(group, 'e');
  const end = lines.find((line) => sameName(last, line.name))?.number ?? Infinity;
  return lines.filter(
    (line) => line.number <= end && !UNUSABLE.test(line.nettype) && sameName(option(line, 'g'), group.name),
  );
}

function toServer({ name, nettype, fields }: Line): InformixServer {
  if (!TCP.test(nettype)) {
    throw new SettingsError(
      `${name} needs the nettype onsoctcp or onsocssl, as in "${name} onsoctcp host 9088".`,
    );
  }
  const [written, service] = fields;
  if (!written || !service || service.includes('=')) {
    throw new SettingsError(`${name} needs a host and a port, as in "${name} ${nettype} host 9088".`);
  }
  // A star tells the server to listen on every address; alone, it leaves the client this machine.
  const host = written.replace(/^\*/, '').replace(/^\[(.*)\]$/, '$1') || 'localhost';
  if (!isHost(host)) throw new SettingsError(`the host of ${name} must be a name or an address.`);
  return { name, host, port: servicePort(service, `the service "${service}"`), tls: nettype.endsWith('ssl') };
}

/** The server called `name`, or the members of that group. `file` is for messages. */
export function lookUpSqlhosts(text: string, name: string, file: string): InformixServer[] {
  const lines = readLines(text);
  const found = lines.find((line) => line.name === name) ?? lines.find((line) => sameName(line.name, name));
  if (!found) {
    const near = nearest(
      name,
      lines.map((line) => line.name),
    );
    const hint =
      near.distance <= 3 ? `Did you mean ${near.name}?` : 'Add its line, or give its host and port.';
    throw new SettingsError(`${file} has no server or group "${name}". ${hint}`);
  }
  const members = found.nettype === 'group' ? membersOf(found, lines) : [found];
  if (members.length === 0) {
    throw new SettingsError(
      `${file}, line ${found.number}: the group ${found.name} has no TCP member. Add g=${found.name} to each server's line.`,
    );
  }
  return members.map((line) => within(`${file}, line ${line.number}`, () => toServer(line)));
}
