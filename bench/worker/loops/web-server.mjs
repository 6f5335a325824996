// The HTTP handler of both contenders.
import { createServer } from 'node:http';
import handle from './probe.mjs';

createServer((request, response) => {
  request.resume().on('end', () => {
    handle();
    response.writeHead(204).end();
  });
}).listen(Number(process.argv[2]), '127.0.0.1');
