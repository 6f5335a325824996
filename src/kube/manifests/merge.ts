import { isRecord } from '../../common/objects.ts';

/** The lists in a pod whose items Kubernetes matches up by a field. Any other list is replaced whole. */
const MERGE_KEYS = new Map([
  ['containers', 'name'],
  ['initContainers', 'name'],
  ['env', 'name'],
  ['volumes', 'name'],
  ['imagePullSecrets', 'name'],
  ['volumeMounts', 'mountPath'],
  ['ports', 'containerPort'],
]);

/** Each of these items has one of several forms, so a mixture of two would be invalid. */
const REPLACED_ITEMS = new Set(['env', 'volumes']);
const PROBE_ACTIONS = ['httpGet', 'exec', 'tcpSocket', 'grpc'];

/** Merges part of a pod template over another, as `kubectl patch` does. Null removes a field. */
export function merge(base: unknown, over: unknown, field = ''): unknown {
  if (over === undefined) return base;
  if (Array.isArray(base) && Array.isArray(over)) return mergeLists(base, over, field);
  if (!isRecord(base) || !isRecord(over)) return over;
  const merged = new Map(Object.entries(base));
  if (field.endsWith('Probe') && PROBE_ACTIONS.some((action) => action in over))
    for (const action of PROBE_ACTIONS) if (!(action in over)) merged.delete(action);
  for (const [name, value] of Object.entries(over)) {
    if (value === null) merged.delete(name);
    else merged.set(name, merge(merged.get(name), value, name));
  }
  return Object.fromEntries(merged);
}

function mergeLists(base: unknown[], over: unknown[], field: string): unknown[] {
  const key = MERGE_KEYS.get(field);
  if (!key) return over;
  const merged = [...base];
  for (const item of over) {
    const isSame = (other: unknown): boolean => isRecord(other) && isRecord(item) && other[key] === item[key];
    const index = base.some(isSame) ? merged.findIndex(isSame) : -1;
    if (index < 0) merged.push(item);
    else if (field === 'env' && refersToAny(item, merged.slice(index + 1))) {
      merged.splice(index, 1);
      merged.push(item);
    } else merged[index] = REPLACED_ITEMS.has(field) ? item : merge(merged[index], item);
  }
  return merged;
}

/** The kubelet expands `$(NAME)` only if that variable comes earlier. */
function refersToAny(variable: unknown, others: unknown[]): boolean {
  const value = isRecord(variable) ? String(variable.value) : '';
  return others.some((other) => isRecord(other) && value.includes(`$(${String(other.name)})`));
}
