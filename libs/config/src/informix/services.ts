import { SettingsError } from '../errors.js';
import { readTextFile } from '../text-file.js';

/** Registered with IANA, but missing from the /etc/services of many images. */
const REGISTERED = 'sqlexec 9088/tcp\nsqlexec-ssl 9089/tcp';

function systemServices(): string {
  try {
    return readTextFile('/etc/services');
  } catch {
    return '';
  }
}

/** The port that a number or a service name stands for. `what` names it in an error. */
export function servicePort(service: string, what: string): number {
  const port = /^\d+$/.test(service) ? Number(service) : lookUp(service);
  if (port >= 1 && port <= 65535) return port;
  throw new SettingsError(
    `${what} is neither a number from 1 to 65535 nor a name in /etc/services. Give the port number.`,
  );
}

function lookUp(service: string): number {
  for (const line of `${systemServices()}\n${REGISTERED}`.split('\n')) {
    const [name, port, ...aliases] = line.replace(/#.*/, '').trim().toLowerCase().split(/\s+/);
    if (port?.endsWith('/tcp') && [name, ...aliases].includes(service.toLowerCase())) return parseInt(port);
  }
  return 0;
}
