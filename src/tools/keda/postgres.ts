// What KEDA's postgresql trigger becomes. Pure.
import { UNKNOWN, type Conversion } from './conversion.ts';
import { literalOf, valueOf, type Parameters } from './parameters.ts';
import { notesOn, readCountQuery } from './query.ts';

export function postgres(given: Parameters): Conversion {
  const connection = given.get('connection');
  const query = readCountQuery(given.text('query') ?? '', 'postgres');
  const isUrl = /^postgres(?:ql)?:\/\//.test(valueOf(connection) ?? 'postgres://');
  const parts = (): Conversion['secret'] => ({
    host: given.get('host'),
    port: given.get('port'),
    database: given.get('dbName'),
    username: given.get('userName'),
    password: given.get('password'),
    sslmode: given.get('sslmode'),
  });
  const url = (isUrl && connection) || { wanted: 'postgres://USER:PASSWORD@HOST:5432/DATABASE' };
  return {
    source: ['postgres', { table: query?.table ?? UNKNOWN, filter: query?.filter }],
    secret: connection || !given.get('host') ? { url } : parts(),
    server: isUrl ? undefined : connection,
    threshold: given.text('targetQueryValue'),
    isPaused: true,
    notes: [
      ...(connection && !literalOf(connection)
        ? [
            'connection: check that it starts with postgres:// or postgresql://. Drover does not read the form host=… user=….',
          ]
        : []),
      ...notesOn(query),
    ],
  };
}
