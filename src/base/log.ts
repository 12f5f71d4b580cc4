export const LOG_LEVELS = ['error', 'warn', 'info', 'debug'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** Messages may hold users' text: whoever prints them escapes it. */
export type Log = (level: LogLevel, message: string) => void;

export const silentLog: Log = () => undefined;
