export const SOURCES = ['sqlite', 'rabbitmq', 'kafka', 'nats', 'mysql'] as const;
export const LANGUAGES = ['typescript', 'javascript', 'python', 'shell'] as const;

export interface Choices {
  name: string;
  source: (typeof SOURCES)[number];
  language: (typeof LANGUAGES)[number];
}
