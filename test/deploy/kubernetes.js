// Stand-ins for the API server's validation and for the kubelet's mounting of files.
import { mkdirSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

const require = createRequire(import.meta.url);

/** Throws unless the manifest meets its Kubernetes schema, and has no field that the schema lacks. */
export function validateManifest(manifest) {
  const model = require(`kubernetes-models/${manifest.apiVersion}/${manifest.kind}`)[manifest.kind];
  new model(manifest).validate();

  // The schemas let unknown fields through, so note the fields that the validator never looks at.
  const unread = new Set();
  const watch = (value, path) => {
    if (typeof value !== 'object' || value === null) return value;
    if (Array.isArray(value)) return value.map((item, index) => watch(item, `${path}[${index}]`));
    const fields = Object.entries(value).map(([key, field]) => {
      unread.add(`${path}.${key}`);
      return [key, watch(field, `${path}.${key}`)];
    });
    return new Proxy(Object.fromEntries(fields), {
      get(target, key) {
        unread.delete(`${path}.${String(key)}`);
        return target[key];
      },
    });
  };
  model.prototype.validate.call(watch(manifest, manifest.kind));
  if (unread.size > 0) throw new Error(`Unknown fields: ${[...unread].join(', ')}`);
}

export function podOf(manifests) {
  const pod = manifests.find(({ kind }) => kind === 'Deployment').spec.template.spec;
  const container = [...(pod.initContainers ?? []), ...pod.containers].find(
    ({ name }) => name === 'outrigger',
  );
  return { pod, container };
}

/** Writes the container's mounts below `root`, and gives its variables with their paths moved there. */
export function mountPod(manifests, secrets, root) {
  const { pod, container } = podOf(manifests);
  const relocate = (text) => text.replaceAll('/etc/outrigger/', `${root}/etc/outrigger/`);
  const filesOf = ({ configMap, secret, projected }) => {
    if (secret) return Object.entries(secrets[secret.secretName]);
    if (projected) {
      return projected.sources.flatMap(({ secret: { name, items } }) =>
        items.map(({ key, path }) => [path, secrets[name][key]]),
      );
    }
    const { data } = manifests.find(
      ({ kind, metadata }) => kind === 'ConfigMap' && metadata.name === configMap.name,
    );
    return Object.entries(data).map(([path, text]) => [path, relocate(text)]);
  };
  for (const { name, mountPath } of container.volumeMounts ?? []) {
    for (const [path, text] of filesOf(pod.volumes.find((volume) => volume.name === name))) {
      const file = join(root, mountPath, path);
      mkdirSync(dirname(file), { recursive: true });
      writeFileSync(file, text);
    }
  }
  return Object.fromEntries(container.env.map(({ name, value }) => [name, relocate(value)]));
}
