// Names what went wrong. Nothing here quotes the other end, but for names that are checked first.
import { codeOf, ProblemError } from '../../../common/problem.ts';
import { oneLine } from '../../../common/text.ts';
import { isTlsCode, tlsProblem, unreachable } from '../../kit/connect-problems.ts';
import { addressOf } from '../../kit/connection-secret.ts';
import type { HostPort, Sasl } from './config.ts';
import { errorCodes, type Exchange, type SaslHandshake } from './kafkajs.ts';
import { Code } from './protocol.ts';

/** An error code in one of Kafka's answers. */
export class KafkaError extends ProblemError {
  readonly code: number;

  constructor(code: number, reason: string, message: string) {
    super(reason, message);
    this.code = code;
  }
}

/** Whether the same request may well succeed in a moment. */
export function isRetriable(error: unknown): boolean {
  if (error instanceof KafkaError)
    return errorCodes.some(({ code, retriable }) => code === error.code && retriable);
  return error instanceof ProblemError && error.reason.endsWith('Unreachable');
}

/** Whether it is what a cluster says for a moment as it creates a topic, moves a leader or restarts a broker. */
export function isTransient(error: unknown): boolean {
  return isRetriable(error) && !isMissing(error);
}

export function isMissing(topic: unknown): boolean {
  return topic instanceof KafkaError && topic.code === Code.unknownTopic;
}

export function errorName(code: number): string {
  return errorCodes.find((known) => known.code === code)?.type ?? `error ${code}`;
}

export function topicError(code: number, topic: string): KafkaError {
  if (code === Code.unknownTopic) {
    const message = `Topic "${topic}" does not exist. Create it, or set spec.source.kafka.declare to have Drover do so.`;
    return new KafkaError(code, 'TopicNotFound', message);
  }
  if (code === Code.messageTooLarge || code === Code.batchTooLarge) {
    const message = `A record is too large for topic "${topic}". Raise the topic's max.message.bytes.`;
    return new KafkaError(code, 'RecordTooLarge', message);
  }
  return genericError(code, `topic "${topic}"`);
}

export function groupError(code: number, group: string): KafkaError {
  if (code === Code.inconsistentProtocol) {
    const message = `Consumers other than Drover's are members of group "${group}". Stop them, or choose another spec.source.kafka.group.`;
    return new KafkaError(code, 'GroupInUse', message);
  }
  if (code === Code.invalidSessionTimeout) {
    const message =
      "Kafka refused the session timeout. Set spec.source.kafka.sessionTimeout between the broker's group.min.session.timeout.ms and group.max.session.timeout.ms.";
    return new KafkaError(code, 'BrokerRefused', message);
  }
  const subject = code === Code.topicAccessRefused ? `a topic of group "${group}"` : `group "${group}"`;
  return genericError(code, subject);
}

function genericError(code: number, subject: string): KafkaError {
  const accessCodes: number[] = [Code.topicAccessRefused, Code.groupAccessRefused, Code.clusterAccessRefused];
  if (accessCodes.includes(code)) {
    const message = `Kafka refused access to ${subject}. Check the user's ACLs.`;
    return new KafkaError(code, 'AccessRefused', message);
  }
  const message = `Kafka answered a request about ${subject} with ${errorName(code)}. If that lasts, see the broker's log.`;
  return new KafkaError(code, 'BrokerRefused', message);
}

export function brokerAt(address: HostPort): string {
  return `Kafka at ${printable(address)}`;
}

/** An advertised address is the broker's own text. */
function printable(address: HostPort): string {
  return oneLine(addressOf(address), 300);
}

export function connectionProblem(cause: unknown, address: HostPort, bootstrap: HostPort[]): ProblemError {
  const broker = brokerAt(address);
  const code = codeOf(cause);
  if (isTlsCode(code)) return tlsProblem(broker, code);
  const detail = typeof code === 'string' ? code : 'no Kafka answer';
  if (bootstrap.some((server) => addressOf(server) === addressOf(address)))
    return unreachable(broker, detail, 'the address in the Secret, and whether that port uses TLS');
  return new ProblemError(
    'AdvertisedAddressUnreachable',
    `The cluster advertises a broker at ${printable(address)}, which cannot be reached from here (${detail}). Check that it is running, and its advertised.listeners.`,
  );
}

export function versionProblem(address: HostPort, { request }: Exchange): ProblemError {
  return new ProblemError(
    'BrokerUnsupported',
    `The broker at ${printable(address)} does not take version ${request.apiVersion} of ${request.apiName}. Drover needs Kafka 2.4 or later, and a broker's port, not a controller's.`,
  );
}

export function loginProblem(address: HostPort, sasl?: Sasl, handshake?: SaslHandshake): ProblemError {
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
