/** Time and randomness are handed to every layer, so that a seeded simulation can replace them. */
import { randomFillSync } from 'node:crypto';

export interface Timestamp {
  sec: number;
  nsec: number;
}

export interface Clock {
  /** Monotonic time. */
  nowMs(): number;
  /** The time of day, for timestamps. */
  wall(): Timestamp;
  /** Calls `action` once after the delay. Returns a function that cancels it. */
  after(delayMs: number, action: () => void): () => void;
}

export interface Environment {
  readonly clock: Clock;
  /** Fills the buffer with incompressible bytes that differ each time. */
  fillRandom(into: Buffer): void;
}

export const systemClock: Clock = {
  nowMs: () => performance.now(),
  wall() {
    const nowMs = Date.now();
    return { sec: Math.floor(nowMs / 1000), nsec: (nowMs % 1000) * 1e6 };
  },
  after(delayMs, action) {
    const timer = setTimeout(action, delayMs);
    return () => clearTimeout(timer);
  },
};

export const systemEnvironment: Environment = { clock: systemClock, fillRandom: randomFillSync };

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

export function randomBytes(environment: Environment, length: number): Buffer {
  const data = Buffer.alloc(length);
  environment.fillRandom(data);
  return data;
}

export function randomU32(environment: Environment): number {
  return randomBytes(environment, 4).readUInt32LE();
}
