// Names what went wrong. Nothing here quotes the other end, but for names that are checked first.
import type { Exchange } from 'kafkajs/src/network/connection.js';
import { errorCodes } from 'kafkajs/src/protocol/error.js';
import { codeOf, ProblemError } from '../../../common/problem.ts';
import { oneLine } from '../../../common/text.ts';
import { isTlsCode, tlsProblem } from '../../connect-problems.ts';
import { addressOf } from '../../connection-secret.ts';
import { Code } from './protocol.ts';
import type { Address, Servers } from './servers.ts';

/** An error code in one of Kafka's answers. */
export class Refusal extends ProblemError {
  readonly code: number;

  constructor(code: number, reason: string, message: string) {
    super(reason, message);
    this.code = code;
  }
}

/** Whether the same request may well succeed in a moment. */
export function isPassing(error: unknown): boolean {
  if (error instanceof Refusal)
    return errorCodes.some(({ code, retriable }) => code === error.code && retriable);
  return error instanceof ProblemError && error.reason.endsWith('Unreachable');
}

/** Whether it is what a cluster says for a moment as it creates a topic, moves a leader or restarts a broker. */
export function isRoutine(error: unknown): boolean {
  return isPassing(error) && !isMissing(error);
}

export function isMissing(topic: unknown): boolean {
  return topic instanceof Refusal && topic.code === Code.unknownTopic;
}

export function nameOf(code: number): string {
  return errorCodes.find((known) => known.code === code)?.type ?? `error ${code}`;
}

export function topicRefusal(code: number, topic: string): Refusal {
  if (code === Code.unknownTopic) {
    return new Refusal(
      code,
      'TopicNotFound',
      `Topic "${topic}" does not exist. Create it, or set spec.source.kafka.declare to have Drover do so.`,
    );
  }
  if (code === Code.messageTooLarge || code === Code.batchTooLarge) {
    return new Refusal(
      code,
      'RecordTooLarge',
      `A record is too large for topic "${topic}". Raise the topic's max.message.bytes.`,
    );
  }
  return refusal(code, `topic "${topic}"`);
}

export function groupRefusal(code: number, group: string): Refusal {
  if (code === Code.inconsistentProtocol) {
    return new Refusal(
      code,
      'GroupInUse',
      `Consumers other than Drover's are members of group "${group}". Stop them, or choose another spec.source.kafka.group.`,
    );
  }
  if (code === Code.invalidSessionTimeout) {
    return new Refusal(
      code,
      'BrokerRefused',
      "Kafka refused the session timeout. Set spec.source.kafka.sessionTimeout between the broker's group.min.session.timeout.ms and group.max.session.timeout.ms.",
    );
  }
  return refusal(code, code === Code.topicAccessRefused ? `a topic of group "${group}"` : `group "${group}"`);
}

function refusal(code: number, subject: string): Refusal {
  if (
    code === Code.topicAccessRefused ||
    code === Code.groupAccessRefused ||
    code === Code.clusterAccessRefused
  ) {
    return new Refusal(code, 'AccessRefused', `Kafka refused access to ${subject}. Check the user's ACLs.`);
  }
  return new Refusal(
    code,
    'BrokerRefused',
    `Kafka answered a request about ${subject} with ${nameOf(code)}. If that lasts, see the broker's log.`,
  );
}

export function brokerAt(address: Address): string {
  return `Kafka at ${shown(address)}`;
}

/** An advertised address is the broker's own text. */
function shown(address: Address): string {
  return oneLine(addressOf(address), 300);
}

export function connectionProblem(cause: unknown, address: Address, { bootstrap }: Servers): ProblemError {
  const broker = brokerAt(address);
  const code = codeOf(cause);
  if (isTlsCode(code)) return tlsProblem(broker, code);
  const detail = typeof code === 'string' ? code : 'no Kafka answer';
  if (bootstrap.some((server) => addressOf(server) === addressOf(address))) {
    return new ProblemError(
      'BrokerUnreachable',
      `Cannot reach ${broker} (${detail}). Check that it is running, the address in the Secret, and whether that port uses TLS.`,
    );
  }
  return new ProblemError(
    'AdvertisedAddressUnreachable',
    `The cluster advertises a broker at ${shown(address)}, which cannot be reached from here (${detail}). Check that it is running, and its advertised.listeners.`,
  );
}

export function versionProblem(address: Address, { request }: Exchange): ProblemError {
  return new ProblemError(
    'BrokerUnsupported',
    `The broker at ${shown(address)} does not take version ${request.apiVersion} of ${request.apiName}. Drover needs Kafka 2.4 or later, and a broker's port, not a controller's.`,
  );
}

export interface Handshake {
  errorCode: number;
  enabledMechanisms: string[];
}

export function loginProblem(address: Address, { sasl }: Servers, handshake?: Handshake): ProblemError {
  const broker = brokerAt(address);
  if (handshake?.errorCode === Code.unsupportedMechanism) {
    const offered = handshake.enabledMechanisms.filter((name) => /^[A-Z\d_-]{1,20}$/.test(name)).slice(0, 8);
    return new ProblemError(
      'SaslMechanismRefused',
      `${broker} does not take the SASL mechanism ${sasl?.mechanism}. Set saslMechanism in the Secret to one that it offers: ${offered.join(', ')}.`,
    );
  }
  if (handshake?.errorCode === Code.illegalSaslState) {
    return new ProblemError(
      'SaslMechanismRefused',
      `${broker} takes no SASL login on that port. Use its SASL port, or remove username and password from the Secret.`,
    );
  }
  return new ProblemError(
    'LoginRefused',
    sasl
      ? `${broker} refused the login. Correct username, password and saslMechanism in the Secret.`
      : `${broker} hung up at the first request, as it does when it wants a login. Add username, password and saslMechanism to the Secret.`,
  );
}
