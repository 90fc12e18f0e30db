// Reads what a sidecar tells about itself.

/** The sum of a metric's samples that have all of `labels`, or undefined if there is none. */
export function sample(metrics, name, labels = {}) {
  const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
  const values = metrics
    .split('\n')
    .filter((line) => line.split(/[{ ]/)[0] === name && wanted.every((pair) => line.includes(pair)))
    .map((line) => Number(line.split(' ').at(-1)));
  return values.length === 0 ? undefined : values.reduce((sum, value) => sum + value);
}

export async function metric(sidecar, name, labels) {
  return sample(await sidecar.metrics(), name, labels);
}

/** The whole lines of its log that have this message. */
export function logged(sidecar, message) {
  return sidecar
    .logs()
    .split('\n')
    .slice(0, -1)
    .filter((line) => line.startsWith('{'))
    .map((line) => JSON.parse(line))
    .filter(({ msg }) => msg === message);
}

export function bearer(token) {
  return { authorization: `Bearer ${token}` };
}
