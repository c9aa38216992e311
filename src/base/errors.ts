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
import { channel } from 'node:diagnostics_channel';
import { constants } from 'node:os';
import { protections } from './protections.js';

export type ErrnoName = keyof typeof constants.errno;

/** Not an `Error`: a missing name is routine, and a stack trace costs more than the lookup. */
export class Errno {
  constructor(readonly code: ErrnoName) {}
}

/** The message is for people. Code that must tell two errors of one kind apart reads `code`. */
class CodedError extends Error {
  readonly code: string | undefined;

  constructor(message: string, { code }: { code?: string } = {}) {
    super(message);
    this.code = code;
  }
}

export class Refusal extends CodedError {}
export class DeviceError extends CodedError {}
export class Damage extends CodedError {}

const bugs = channel('dcdfs:bug');

export function errnoOf(error: unknown): number {
  return constants.errno[error instanceof Errno ? error.code : 'EIO'];
}

export function isExpected(error: unknown): error is Error {
  return error instanceof Refusal || error instanceof DeviceError || error instanceof Damage;
}

/** A system call's own error is the host's doing, and not ours. */
export function isBug(error: unknown): boolean {
  const isSystemError = (error as NodeJS.ErrnoException | undefined)?.syscall !== undefined;
  return !(error instanceof Errno || isExpected(error) || isSystemError);
}

/** For where an error is turned into `EIO` or a read-only volume, which would otherwise hide a bug from the tests. */
export function publishIfBug(error: unknown): void {
  if (isBug(error)) bugs.publish(error);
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

/** Stands just before the write that relies on `condition`, so that a bug stops the volume before it reaches the disk. */
export function invariant(condition: unknown, what: string): asserts condition {
  if (!condition && protections.isOn('invariants')) throw new Error(`broken invariant: ${what}`);
}

/** For a promise whose failure is reported by another route. */
export function ignore(): void {}
