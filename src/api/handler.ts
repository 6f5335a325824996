import * as z from 'zod';
import { exactlyOneOf, matching, objectName, withRules } from './fields.ts';

const configMap = z.strictObject({
  name: objectName().describe("A ConfigMap in the group's namespace. The module can import its other keys."),
  key: z
    .string()
    .max(253)
    .regex(/^[-_a-zA-Z0-9][-._a-zA-Z0-9]*$/)
    .describe('The key that holds the module, such as handler.ts or handler.py.'),
});

const inline = z.string().min(1).max(131_072);

const moduleHandler = exactlyOneOf({
  inline: inline.optional().describe("The module's source text."),
  configMap: configMap.optional().describe('A module kept in a ConfigMap.'),
  path: z
    .string()
    .min(1)
    .max(4096)
    .optional()
    .describe("A file in the worker's image or on one of its volumes."),
});

const HTTP_URL = '^https?://[^/?#@ ]+([/?][^ ]*)?$';

const httpHandler = z.strictObject({
  url: withRules(z.string().max(2048), {
    cel: `self.matches('${HTTP_URL}') && isURL(self)`,
    holds: (url) => new RegExp(HTTP_URL).test(url) && URL.canParse(url),
    message: 'must be a URL such as http://127.0.0.1:8080/, with no login in it',
  }).describe('Where to POST each message.'),
});

const command = z
  .array(z.string().max(131_000))
  .min(1)
  .max(256)
  .describe('The program and its arguments. No shell is involved.');

const execHandler = z.strictObject({ command });

const processes = z.int().min(1).max(256);

const processHandler = z.strictObject({
  command,
  processes: processes.default(1).describe('How many copies run in each worker. They share concurrency.'),
});

const pythonName = (example: string): z.ZodString =>
  matching('^[^ :]+(:[^ :/]+)?$', 1024, `must be a module and a name in it, such as ${example}`);

const pythonHandler = exactlyOneOf(
  {
    function: pythonName('shop.jobs:handle')
      .optional()
      .describe('MODULE:NAME or FILE.py:NAME, from the working folder. The name is handle if left out.'),
    inline: inline.optional().describe('The source text of a module that has a function named handle.'),
    configMap: configMap.optional().describe('Such a module, kept in a ConfigMap.'),
    celery: pythonName('shop.celery:app')
      .optional()
      .describe('A Celery app, as for celery --app. Drover runs its tasks in place of celery worker.'),
  },
  {
    processes: processes
      .optional()
      .describe(
        'How many Python processes run in each worker. They share concurrency. If left out, 1, or for Celery as many as concurrency.',
      ),
  },
);

export const handlerSchema = exactlyOneOf({
  module: moduleHandler
    .optional()
    .describe('A JavaScript or TypeScript module whose default export does the work.'),
  python: pythonHandler.optional().describe('A Python function, or the tasks of a Celery app.'),
  process: processHandler
    .optional()
    .describe("A program in any language that is started once, and speaks Drover's handler protocol."),
  http: httpHandler.optional().describe('A web server, usually a container that template adds to the pod.'),
  exec: execHandler
    .optional()
    .describe('A program that is run once for each message, with the body on stdin.'),
});

export type HandlerSpec = z.output<typeof handlerSchema>;
export type ModuleSpec = z.output<typeof moduleHandler>;
export type PythonSpec = z.output<typeof pythonHandler>;
export type ProcessSpec = z.output<typeof processHandler>;

/** The ConfigMap that holds the handler's code, and the path of its field. */
export function codeMapOf(
  handler: HandlerSpec | undefined,
): (z.output<typeof configMap> & { field: string[] }) | undefined {
  const kind = handler?.python ? 'python' : 'module';
  const found = handler?.[kind]?.configMap;
  return found && { ...found, field: ['handler', kind, 'configMap'] };
}
