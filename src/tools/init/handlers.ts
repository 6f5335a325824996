// The first handler in each language. All greet the message's body, and refuse an empty one for good.
export const HANDLERS = {
  typescript: {
    file: 'handler.ts',
    text: `import type { Handler } from 'drover';

// Return, and the message is done. Throw, and it is retried.
const handle: Handler = async (message, { log }) => {
  const name = message.text().trim();
  if (name === '') throw Object.assign(new Error('The body is empty'), { permanent: true });
  log.info(\`Hello, \${name}\`);
};
export default handle;
`,
  },
  javascript: {
    file: 'handler.mjs',
    text: `// Return, and the message is done. Throw, and it is retried.
export default async function (message, { log }) {
  const name = message.text().trim();
  if (name === '') throw Object.assign(new Error('The body is empty'), { permanent: true });
  log.info(\`Hello, \${name}\`);
}
`,
  },
  python: {
    file: 'handler.py',
    program: { command: ['python3', '-u'], baseImage: 'docker.io/library/python:3-slim' },
    text: `"""Runs once for each message. Exit with 0, and it is done; with 65, it is dead; with any other, it is retried."""
import sys

name = sys.stdin.read().strip()
if not name:
    print("The body is empty", file=sys.stderr)
    sys.exit(65)
print(f"Hello, {name}")
`,
  },
  shell: {
    file: 'handler.sh',
    program: { command: ['sh'], baseImage: 'docker.io/library/debian:stable-slim' },
    text: `# Runs once for each message. Exit with 0, and it is done; with 65, it is dead; with any other, it is retried.
name=$(cat)
if [ -z "$name" ]; then
  echo 'The body is empty' >&2
  exit 65
fi
printf 'Hello, %s\\n' "$name"
`,
  },
};
