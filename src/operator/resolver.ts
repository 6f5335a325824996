import { lookup } from 'node:dns';
import type { Access } from '../brokers/contract.ts';

/** A Service's short name means the one in the group's namespace, as it does to the workers, not the operator's. */
export function resolverFor(namespace: string): Access['resolver'] {
  return {
    scope: namespace,
    lookup(host, options, callback) {
      lookup(`${host}.${namespace}.svc`, options, (error, address, family) => {
        // After a passing fault, a name with no dot could find a Service of the operator's namespace.
        if (error && (error.code === 'ENOTFOUND' || host.includes('.'))) lookup(host, options, callback);
        else callback(error, address, family);
      });
    },
  };
}
