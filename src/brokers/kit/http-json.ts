// Asks an HTTP endpoint that a group's author has chosen. Its answer is limited, and must never be quoted.
import { once } from 'node:events';
import { request as requestHttp, type IncomingMessage } from 'node:http';
import { request as requestHttps, type RequestOptions } from 'node:https';
import { BlockList } from 'node:net';
import { KIB } from '../../common/bytes.ts';
import { tryJson } from '../../common/json.ts';

const MAX_ANSWER_BYTES = 64 * KIB;

/** The operator's own sidecars and its node's metadata, which no pod of a group can reach. */
const LOCAL_ADDRESSES = new BlockList();
LOCAL_ADDRESSES.addSubnet('0.0.0.0', 8);
LOCAL_ADDRESSES.addSubnet('127.0.0.0', 8);
LOCAL_ADDRESSES.addSubnet('169.254.0.0', 16);
LOCAL_ADDRESSES.addSubnet('::', 127, 'ipv6');
LOCAL_ADDRESSES.addSubnet('fe80::', 10, 'ipv6');

export interface JsonRequest extends RequestOptions {
  signal: AbortSignal;
  /** Then a local address fails with ERR_IP_BLOCKED. */
  isInOperator: boolean;
  body?: string;
}

export interface JsonAnswer {
  status: number;
  /** Undefined if the body is too long, or not JSON. */
  json: unknown;
}

/** It follows no redirect, which would take the login elsewhere. It fails with Node's own errors. */
export async function requestJson(
  url: URL,
  { isInOperator, body, ...options }: JsonRequest,
): Promise<JsonAnswer> {
  const request = (url.protocol === 'https:' ? requestHttps : requestHttp)(url, {
    ...options,
    // A socket that is kept could serve another namespace, where the same name is another Service.
    agent: false,
    ...(isInOperator && { blockList: LOCAL_ADDRESSES }),
  });
  request.on('error', () => {}).end(body);
  const [response] = (await once(request, 'response', { signal: options.signal })) as [IncomingMessage];
  return { status: response.statusCode ?? 0, json: await readJson(response) };
}

async function readJson(response: IncomingMessage): Promise<unknown> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    if ((bytes += chunk.length) > MAX_ANSWER_BYTES) return undefined;
    chunks.push(chunk);
  }
  return tryJson(Buffer.concat(chunks).toString());
}
