/** One trial: numbered writes to each drive's flushzone, until the power goes. Nothing else on the drive is written. */
import { BLOCKS_PER_MIB, clamp, type Run, range, splitRun } from '../../base/blocks.js';
import { type Environment, sleep } from '../../base/environment.js';
import { DeviceError, ignore, Refusal } from '../../base/errors.js';
import { protections } from '../../base/protections.js';
import type { Progress } from '../../base/text.js';
import { Cce } from '../../cce/cce.js';
import { writeNoise } from '../../cce/flushzone.js';
import { formatWorkload, type Workload, zoneBlocksFor } from '../../cce/workload.js';
import { type BlockDevice, readBlocks } from '../../device/block-device.js';
import type { Ending, Line, TrialStart } from './record.js';
import { placeOf, stampedBlock } from './stamps.js';

export interface Subject {
  name: string;
  member: number;
  device: BlockDevice;
  zone: Run;
  /** Undefined for a flush alone. */
  workload: Workload | undefined;
}

export interface Running {
  start: TrialStart;
  environment: Environment;
  /** Resolves when the line is as safe as the record can make it. */
  note(line: Line): Promise<void>;
  onAcknowledged(count: number): void;
  warn(message: string): void;
  isStopped(): boolean;
  elapsedMs(): number;
}

const MAX_RING_BLOCKS = 16 * BLOCKS_PER_MIB;
const MIN_RING_BLOCKS = 8;
const SETTLE_BLOCKS = 48 * BLOCKS_PER_MIB;
const SETTLE_PIECE_BLOCKS = 16;
/** Lets a note reach another machine before the next write is done. */
const MIN_REST_MS = 2;
const MAX_REST_MS = 100;

/** The numbered blocks take the end of the zone. A workload of many writes can spare a few of its places for them. */
export function ringBlocksFor({ name, zone, workload }: Subject): number {
  if (!workload) return Math.min(zone.count, MAX_RING_BLOCKS);
  const sparePlaces = Math.floor(workload.count / 4);
  const spareBlocks = zone.count - zoneBlocksFor(workload) + sparePlaces * (workload.blocksEach + 1);
  if (spareBlocks < MIN_RING_BLOCKS) {
    throw new Refusal(
      `${formatWorkload(workload)} fills the flushzone of ${name}, and the test needs a little room; set a slightly larger workload with dcdfs tune --flush`,
    );
  }
  return Math.min(spareBlocks, BLOCKS_PER_MIB);
}

export function ringOf(zone: Run, ringBlocks: number): Run {
  return { start: zone.start + zone.count - ringBlocks, count: ringBlocks };
}

/** A drive that lies may still hold the volume's last writes in its cache. They must be out before the plug is pulled. */
export async function settle({ device, zone }: Subject, environment: Environment, progress: Progress): Promise<void> {
  if (!protections.isOn('settle-before-plug-test')) return;
  const pieces = [...splitRun(zone, SETTLE_PIECE_BLOCKS)].reverse();
  const passes = Math.ceil(SETTLE_BLOCKS / zone.count);
  await device.sync();
  for (const pass of range(passes)) {
    for (const [index, piece] of pieces.entries()) {
      await writeNoise(device, piece, environment);
      progress(pass * pieces.length + index, passes * pieces.length);
    }
  }
  await device.sync();
}

/** A bad sector or a full host fails a write too, but leaves the cache as it is. A drive without power answers nothing. */
async function endingAfter(error: DeviceError, { device }: Subject, { warn }: Running): Promise<Ending> {
  const label = await readBlocks(device, 0).catch(ignore);
  if (!label) return 'failed';
  warn(`${error.message}, but the drive still answers, so this was no power cut`);
  return 'stopped';
}

/** Each write is noted before the next begins. So the drive can be at most one write ahead of a whole record. */
export async function writeUntilCut(subject: Subject, running: Running): Promise<Ending> {
  const { member, zone, workload } = subject;
  const { start, environment } = running;
  const { clock } = environment;
  const ring = ringOf(zone, ringBlocksFor(subject));
  const noiseZone = { start: zone.start, count: zone.count - ring.count };
  const device = workload ? new Cce(subject.device, noiseZone, workload, environment) : subject.device;
  const trial = Buffer.from(start.id, 'hex');

  for (let number = 1; !running.isStopped(); number++) {
    const beganMs = clock.nowMs();
    try {
      await device.write(
        placeOf(ring, number),
        stampedBlock({ trial, startedMs: start.startedMs, number }, environment),
      );
      await device.sync();
    } catch (error) {
      if (error instanceof DeviceError) return endingAfter(error, subject, running);
      throw error;
    }
    const tookMs = clock.nowMs() - beganMs;
    await running.note({ member, write: number, ms: running.elapsedMs() });
    running.onAcknowledged(number);
    // The next eviction would help this write out too, so about half of all cuts should come before it.
    await sleep(clock, clamp(workload ? tookMs : 0, MIN_REST_MS, MAX_REST_MS));
  }
  return 'stopped';
}
