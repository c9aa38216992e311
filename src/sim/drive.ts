/**
 * A simulated drive with a volatile write cache. It never writes back unless it must, which is the worst case.
 * At a power cut any subset of the cache lands, and a block may tear between sectors.
 * It can also have bad sectors, drop out and come back, or be a sparse image on a host whose disk fills.
 */
import { BLOCK_BYTES, blockAt, blocksIn, keysWithin, MIB, newBlocks } from '../base/blocks.js';
import { type Clock, sleep } from '../base/environment.js';
import { DeviceError, invariant } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { Mechanics } from './mechanics.js';
import type { Medium } from './medium.js';
import { Random } from './random.js';
import { makeReplacement, type Replacement, type ReplacementName } from './replacement.js';

export interface DriveOptions {
  /** Acknowledge flushes without performing them. */
  lying: boolean;
  cacheBytes: number;
  replacement: ReplacementName;
  /** The number of segments of a segmented cache. */
  segments: number;
  /** A sequential stream passes by the cache once it is this long. */
  streamBytes: number;
  /** Take as long as the reference disk, not no time at all. */
  timed: boolean;
  seed: number;
}

const REFERENCE_DISK: DriveOptions = {
  lying: false,
  cacheBytes: 2 * MIB,
  replacement: 'lru',
  segments: 16,
  streamBytes: Infinity,
  timed: true,
  seed: 1,
};

export type Operation = 'read' | 'write' | 'flush';

/** The disk that sparse images lie on. Several drives may share one. */
export interface HostDisk {
  freeBlocks: number;
}

const SECTOR_BYTES = 512;

export class SimulatedDrive implements BlockDevice {
  readonly blockCount: number;
  readonly counters = { reads: 0, readBytes: 0, writes: 0, writtenBytes: 0, flushes: 0, seeks: 0, busyMs: 0 };
  /** Says which requests fail. */
  fails: ((operation: Operation, block: number, count: number) => boolean) | undefined;
  /** Called as each write or discard arrives, before it is acknowledged. */
  onChange: ((block: number, count: number) => void) | undefined;
  onSeek: ((distanceBlocks: number) => void) | undefined;
  /** A write to a block that the medium does not hold yet takes room here, and fails when there is none. */
  host: HostDisk | undefined;
  private readonly options: DriveOptions;
  private readonly random: Random;
  private readonly replacement: Replacement;
  private readonly mechanics: Mechanics;
  private readonly cache = new Map<number, Buffer>();
  /** Blocks on their way to the medium while a write is under way. */
  private landing: [number, Buffer][] = [];
  private stream = { end: -1, lengthBytes: 0 };
  private busyUntilMs = 0;
  private state: 'ready' | 'dropped out' | 'without power' = 'ready';

  constructor(
    readonly medium: Medium,
    private readonly clock: Clock,
    options: Partial<DriveOptions> = {},
  ) {
    this.options = { ...REFERENCE_DISK, ...options };
    const { replacement, cacheBytes, segments, seed } = this.options;
    this.blockCount = medium.blockCount;
    this.random = new Random(seed);
    this.replacement = makeReplacement(replacement, Math.floor(cacheBytes / BLOCK_BYTES), segments, this.random);
    this.mechanics = new Mechanics(medium.blockCount, (distanceBlocks) => {
      this.counters.seeks++;
      this.onSeek?.(distanceBlocks);
    });
  }

  get cachedBytes(): number {
    return this.cache.size * BLOCK_BYTES;
  }

  async read(block: number, into: Buffer): Promise<void> {
    this.begin('read', block, blocksIn(into));
    this.counters.reads++;
    this.counters.readBytes += into.length;
    for (let index = 0; index < blocksIn(into); index++) {
      const cached = this.cache.get(block + index);
      if (cached) {
        into.set(cached, index * BLOCK_BYTES);
        this.replacement.touch(block + index);
        continue;
      }
      this.mechanics.pass(block + index);
      if (this.medium.unreadable.has(block + index)) {
        await this.finish();
        throw new DeviceError(`simulated bad sector in block ${block + index}`, { code: 'EIO' });
      }
      this.medium.read(block + index, blockAt(into, index));
    }
    await this.finish();
  }

  async write(block: number, data: Buffer): Promise<void> {
    this.begin('write', block, blocksIn(data));
    this.counters.writes++;
    this.counters.writtenBytes += data.length;
    const lengthBytes = (block === this.stream.end ? this.stream.lengthBytes : 0) + data.length;
    this.stream = { end: block + blocksIn(data), lengthBytes };
    const passesBy = lengthBytes >= this.options.streamBytes;
    let taken = 0;
    for (; taken < blocksIn(data) && this.findRoom(block + taken); taken++) {
      this.take(block + taken, Buffer.from(blockAt(data, taken)), { passesBy });
    }
    this.onChange?.(block, blocksIn(data));
    for (const [place, contents] of this.landing.splice(0)) this.land(place, contents);
    if (this.options.cacheBytes === 0) this.mechanics.stall();
    await this.finish();
    if (taken < blocksIn(data)) throw new DeviceError('the disk under the simulated drive is full', { code: 'ENOSPC' });
  }

  async discard(start: number, count: number): Promise<void> {
    this.begin('write', start, count);
    for (const block of keysWithin(this.cache, { start, count })) this.drop(block);
    this.medium.erase(start, count);
    this.onChange?.(start, count);
  }

  order(): Promise<void> {
    return this.sync();
  }

  async sync(): Promise<void> {
    this.begin('flush', 0, 0);
    this.counters.flushes++;
    if (!this.options.lying) this.writeBack();
    await this.finish();
  }

  /** Empties the cache onto the medium, as any drive does when it is shut down in good order. */
  writeBack(): void {
    if (this.cache.size === 0) return;
    for (const [block, data] of [...this.cache].sort(([a], [b]) => a - b)) {
      this.drop(block);
      this.land(block, data);
    }
    this.mechanics.stall();
  }

  /** Every request fails from here on. */
  cutPower(): void {
    this.loseCache();
    this.state = 'without power';
  }

  /** Every request fails until `comeBack`, as behind a loose cable. A drive that a hub powers loses its cache too. */
  dropOut({ losesCache = false } = {}): void {
    if (losesCache) this.loseCache();
    if (this.state === 'ready') this.state = 'dropped out';
  }

  comeBack(): void {
    if (this.state === 'dropped out') this.state = 'ready';
  }

  /** Writes to `target` what one possible power cut at this instant would let land. The drive carries on. */
  spillOnto(target: Medium, random: Random): void {
    const share = random.pick([0, 0.1, 0.5, 0.5, 0.9, 1]);
    const tearing = random.pick([0, 0.05, 0.5]);
    for (const [block, data] of [...this.landing, ...this.cache]) {
      if (!random.chance(share)) continue;
      if (!random.chance(tearing) || target.unreadable.has(block)) {
        target.write(block, data);
        continue;
      }
      const torn = newBlocks();
      target.read(block, torn);
      for (let at = 0; at < BLOCK_BYTES; at += SECTOR_BYTES) {
        if (random.chance(0.5)) data.copy(torn, at, at, at + SECTOR_BYTES);
      }
      target.write(block, torn);
    }
  }

  /** Gives the block a bad sector, whatever the cache holds for it. Reading it fails until it is written again. */
  spoil(block: number): void {
    this.drop(block);
    this.medium.unreadable.add(block);
  }

  /** Flips one bit of the medium, counted from the start of `block`. */
  flipBit(block: number, bit: number): void {
    const data = newBlocks();
    this.medium.read(block, data);
    data[bit >>> 3] ^= 1 << (bit & 7);
    this.medium.write(block, data);
  }

  private loseCache(): void {
    this.spillOnto(this.medium, this.random);
    for (const block of this.cache.keys()) this.drop(block);
    this.landing = [];
  }

  private findRoom(block: number): boolean {
    if (!this.host || this.cache.has(block) || this.medium.holds(block)) return true;
    if (this.host.freeBlocks < 1) return false;
    this.host.freeBlocks--;
    return true;
  }

  private take(block: number, data: Buffer, { passesBy }: { passesBy: boolean }): void {
    if (passesBy) {
      this.drop(block);
      this.landing.push([block, data]);
      return;
    }
    const wasCached = this.cache.has(block);
    this.cache.set(block, data);
    if (wasCached) this.replacement.touch(block);
    for (const victim of wasCached ? [] : this.replacement.admit(block)) {
      this.landing.push([victim, this.cache.get(victim) as Buffer]);
      this.cache.delete(victim);
    }
  }

  private drop(block: number): void {
    if (this.cache.delete(block)) this.replacement.remove(block);
  }

  private land(block: number, data: Buffer): void {
    this.medium.write(block, data);
    this.mechanics.pass(block);
  }

  private begin(operation: Operation, block: number, count: number): void {
    invariant(block >= 0 && block + count <= this.blockCount, 'a request lies inside the drive');
    // The clock starts here, so that the simulation's own work hides inside the time that it stands for.
    this.busyUntilMs = Math.max(this.clock.nowMs(), this.busyUntilMs);
    this.checkPresent();
    if (this.fails?.(operation, block, count))
      throw new DeviceError(`simulated ${operation} failure at block ${block}`);
  }

  private async finish(): Promise<void> {
    const spentMs = this.mechanics.takeMs();
    this.counters.busyMs += spentMs;
    if (this.options.timed) {
      this.busyUntilMs += spentMs;
      const leftMs = this.busyUntilMs - this.clock.nowMs();
      if (leftMs > 0) await sleep(this.clock, leftMs);
    }
    this.checkPresent();
  }

  private checkPresent(): void {
    if (this.state === 'without power') throw new DeviceError('the simulated drive has no power');
    if (this.state === 'dropped out') throw new DeviceError('the simulated drive has dropped out');
  }
}
