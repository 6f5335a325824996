import { shellWord } from '../../common/text.ts';
import type { Parameter } from './parameters.ts';

/** A field of an object in the cluster. */
export interface FieldRef {
  object: string;
  jsonPath: string;
}

const PRIVATE_KEYS = new Set([
  'password',
  'sentinelPassword',
  'tls.key',
  'oauthClientSecret',
  'accessKeyId',
  'secretAccessKey',
  'sessionToken',
]);

export function kubectlIn(namespace: string | undefined, program: string): string {
  return namespace ? `${program} -n ${shellWord(namespace)}` : program;
}

/**
 * The command that makes a group's Secret, as its words. It holds no credential: it copies from where KEDA read,
 * and where it cannot, the shell refuses to run it until the user has set a variable.
 */
export function secretCommand(
  name: string,
  namespace: string | undefined,
  keys: Record<string, Parameter | FieldRef | undefined>,
  program = 'kubectl',
): string[] {
  const kubectl = kubectlIn(namespace, program);
  function valueOf(key: string, parameter: Parameter | FieldRef): string {
    if ('object' in parameter)
      return `"$(${kubectl} get ${shellWord(parameter.object)} -o jsonpath=${shellWord(`{${parameter.jsonPath}}`)})"`;
    if ('kind' in parameter) {
      // KEDA takes a missing key as empty. Without `with`, kubectl would print an error, and all of the Secret.
      const template = `{{with index .data ${JSON.stringify(parameter.key)}}}{{.${parameter.kind === 'secret' ? ' | base64decode' : ''}}}{{end}}`;
      const reader = parameter.isInKedasNamespace ? `${program} -n "\${KEDA_NAMESPACE:-keda}"` : kubectl;
      return `"$(${reader} get ${shellWord(`${parameter.kind}/${parameter.name}`)} -o go-template=${shellWord(template)})"`;
    }
    if ('text' in parameter && !PRIVATE_KEYS.has(key) && !/[@\n]/.test(parameter.text))
      return shellWord(parameter.text);
    const wanted = 'wanted' in parameter ? parameter.wanted : 'the value that KEDA was given';
    return `"\${BROKER_${key.replace(/\W/g, '_').toUpperCase()}:?set it to ${wanted.replace(/[^\w :/@,.-]/g, '')}}"`;
  }
  const literals = Object.entries(keys).flatMap(([key, parameter]) =>
    parameter ? [`--from-literal=${key}=${valueOf(key, parameter)}`] : [],
  );
  return [`${kubectl} create secret generic ${shellWord(name)}`, ...literals];
}
