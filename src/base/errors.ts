/**
 * The kinds of error, kept apart because each gets its own treatment.
 *
 * | kind          | means                               | treatment                            |
 * |---------------|-------------------------------------|--------------------------------------|
 * | `Errno`       | the caller asked for the impossible | the caller gets that errno           |
 * | `Refusal`     | a command cannot go ahead           | one line with the cause and the cure |
 * | `DeviceError` | the drive failed a request          | `EIO`; after a write, read-only      |
 * | `Damage`      | what was read is wrong              | `EIO`, read-only, marked for fsck    |
 * | anything else | a bug of ours                       | `EIO`, read-only, logged with stack  |
 */
import { constants } from 'node:os';

export type ErrnoName = keyof typeof constants.errno;

/** Not an `Error`: a missing name is routine, and a stack trace costs more than the lookup. */
export class Errno {
  constructor(readonly code: ErrnoName) {}
}

export class Refusal extends Error {}
export class DeviceError extends Error {}
export class Damage extends Error {}

export function errnoOf(error: unknown): number {
  return constants.errno[error instanceof Errno ? error.code : 'EIO'];
}

export function isExpected(error: unknown): error is Error {
  return error instanceof Refusal || error instanceof DeviceError || error instanceof Damage;
}

export function messageOf(error: unknown): string {
  if (error instanceof Errno) return error.code;
  if (!(error instanceof Error)) return String(error);
  // Node words its errors "ENOENT: no such file or directory, open 'path'". Callers name the path themselves.
  return /^E[A-Z0-9]+: ([^,]+),/.exec(error.message)?.[1] ?? error.message;
}

/** One line for a user, with the cure where the error does not name it itself. */
export function describeFailure(error: unknown): string {
  if (error instanceof Damage) return `${error.message}; run fsck.dcdfs -y`;
  if (isExpected(error)) return error.message;
  const { path, syscall } = error as NodeJS.ErrnoException;
  if (syscall) return `${path ?? syscall}: ${messageOf(error)}`;
  const stack = error instanceof Error && process.env.DEBUG ? ` ${error.stack}` : '';
  return `internal error: ${messageOf(error)}; please report it, with the output under DEBUG=dcdfs:*${stack}`;
}

export function codeOf(error: unknown): string | undefined {
  return (error as { code?: string } | undefined)?.code;
}

export function invariant(condition: unknown, what: string): asserts condition {
  if (!condition) throw new Error(`broken invariant: ${what}`);
}

/** For a promise whose failure is reported by another route. */
export function ignore(): void {}
