// The files of a new project. Pure.
import manifest from '../../../package.json' with { type: 'json' };
import { editorSchema } from '../../api/editor-schema.ts';
import { API_VERSION, KIND, WORKER_CONTAINER } from '../../api/names.ts';
import { SOURCE_TYPES } from '../../brokers/source-types.ts';
import { serialize } from '../print.ts';
import type { Choices } from './choices.ts';
import { HANDLERS } from './handlers.ts';

const SCHEMA_FILE = 'consumergroup.schema.json';

export function projectFiles({ name, source, language }: Choices): Record<string, string> {
  const handler = HANDLERS[language];
  const program = 'program' in handler ? handler.program : undefined;
  const secretName = `${name}-broker`;
  const type = SOURCE_TYPES[source];
  const isDeployable = type.exampleUrl !== undefined;
  const module = isDeployable ? { configMap: { name, key: handler.file } } : { path: handler.file };
  const spec = {
    source: { [source]: { ...(isDeployable && { secretName }), ...type.example(name), declare: {} } },
    handler: program ? { exec: { command: [...program.command, handler.file] } } : { module },
    concurrency: 10,
    retry: { attempts: 5, backoff: '1s' },
    scaling: { maxReplicas: 10 },
    template:
      program && isDeployable
        ? { spec: { containers: [{ name: WORKER_CONTAINER, image: `${name}:1` }] } }
        : undefined,
  };
  const group = { apiVersion: API_VERSION, kind: KIND, metadata: { name }, spec };
  const files = {
    'drover.yaml': `# yaml-language-server: $schema=${SCHEMA_FILE}\n${serialize(group, 'yaml')}`,
    [handler.file]: handler.text,
    [SCHEMA_FILE]: serialize(editorSchema(), 'json'),
  };
  if (!isDeployable) return files;

  const secret = {
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: { name: secretName },
    stringData: { url: type.exampleUrl },
  };
  // Drover rolls the pods itself when the content changes.
  const generator = { name, files: [handler.file], options: { disableNameSuffixHash: true } };
  const kustomization = { resources: ['drover.yaml'], configMapGenerator: program ? undefined : [generator] };
  return {
    ...files,
    'secret.yaml': `# For drover run. Keep a real login out of git.\n${serialize(secret, 'yaml')}`,
    'kustomization.yaml': serialize(kustomization, 'yaml'),
    ...(program && { Dockerfile: dockerfile(program.baseImage, handler.file) }),
  };
}

function dockerfile(baseImage: string, file: string): string {
  return `ARG DROVER_IMAGE=drover:${manifest.version}
FROM \${DROVER_IMAGE} AS drover

FROM ${baseImage}
COPY --from=drover /usr/local/bin/node /usr/local/bin/node
COPY --from=drover /opt/drover /opt/drover
WORKDIR /app
COPY ${file} .
`;
}
