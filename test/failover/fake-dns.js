// A fake of name resolution, preloaded into a sidecar: `database.test` has the addresses in the file
// that FAKE_DNS_FILE names, and does not resolve while that file is empty.
import dns from 'node:dns';
import { readFileSync } from 'node:fs';

const { lookup } = dns.promises;

dns.promises.lookup = async (host, options) => {
  if (host !== 'database.test') return lookup(host, options);
  const addresses = readFileSync(process.env.FAKE_DNS_FILE, 'utf8').match(/\S+/g);
  if (!addresses) throw Object.assign(new Error(`getaddrinfo ENOTFOUND ${host}`), { code: 'ENOTFOUND' });
  return addresses.map((address) => ({ address, family: 4 }));
};
