/**
 * Works out where the journal's transactions start, when its superblock is lost after a crash.
 *
 * The ring also holds transactions that went home long ago, and replaying one of those could overwrite a file that has
 * since been given its blocks. A checkpoint writes all that is committed. So the last transaction to go home is the
 * newest whose copies of fixed metadata are what home holds, and the replay starts after it.
 */
import { newBlocks } from '../src/base/blocks.js';
import { protections } from '../src/base/protections.js';
import { readBlocks } from '../src/device/block-device.js';
import { BlockType, encodeJournalSuperblock, JournalSuperblockStruct } from '../src/ext4/jbd2.js';
import { JournalReader } from '../src/ext4/jbd2-reader.js';
import { SUPERBLOCK_OFFSET, SuperblockStruct } from '../src/ext4/superblock.js';
import type { JournalArea } from '../src/journal/area.js';
import { RingWindow } from '../src/journal/window.js';
import type { Survey } from './survey.js';

/** A descriptor, revoke or commit block. */
interface Marker {
  position: number;
  sequence: number;
  type: BlockType;
  /** The blocks after a descriptor. */
  targets: number[];
}

const superblockFor = (uuid: Buffer, area: JournalArea, first?: Marker): Buffer =>
  encodeJournalSuperblock({
    uuid,
    blockCount: area.blockCount,
    nextSequence: first?.sequence ?? 1,
    start: first?.position ?? 0,
    head: 1,
  });

/** Only the filesystem's own UUID is tried, since under any other the ring could be left from an earlier journal. */
function findMarkers(area: JournalArea, uuid: Buffer): Promise<Marker[]> {
  const reader = new JournalReader(JournalSuperblockStruct.at(superblockFor(uuid, area)));
  return RingWindow.with(area, 1, async (window) => {
    const markers: Marker[] = [];
    for (let distance = 0; distance < window.ringBlocks; distance++) {
      const block = await window.blockAt(distance);
      const header = reader.parseHeader(block);
      if (!header) continue;
      const tags = header.type === BlockType.Descriptor ? reader.parseTags(block) : [];
      markers.push({ ...header, position: window.positionOf(distance), targets: tags.map(({ target }) => target) });
    }
    return markers;
  });
}

/** The markers of each transaction that runs without a gap up to the newest commit, newest first. */
function lastTransactions(area: JournalArea, markers: Marker[]): Marker[][] {
  const endingAt = new Map(markers.map((marker) => [area.advance(marker.position, 1 + marker.targets.length), marker]));
  const [newest] = markers.filter(({ type }) => type === BlockType.Commit).sort((a, b) => b.sequence - a.sequence);
  const transactions: Marker[][] = [];
  let marker: Marker | undefined = newest;
  for (let left = markers.length; marker && left > 0; left--) {
    if (marker.type === BlockType.Commit) transactions.push([]);
    if (marker.sequence !== newest.sequence - transactions.length + 1) break;
    transactions.at(-1)?.unshift(marker);
    marker = endingAt.get(marker.position);
  }
  return transactions.filter((transaction) => transaction.length > 1);
}

/** `outdated` means that the filesystem has been grown since. */
async function compareWithHome(survey: Survey, area: JournalArea, transaction: Marker[]) {
  const { workspace, metadata, superblock } = survey;
  const sameAsHome: boolean[] = [];
  for (const { position, targets } of transaction) {
    for (const [index, target] of targets.entries()) {
      if (!metadata.overlaps(target, 1)) continue;
      const copy = newBlocks();
      await area.readWhatIsLeft(area.advance(position, 1 + index), copy);
      if (target === 0 && SuperblockStruct.at(copy, SUPERBLOCK_OFFSET).blockCount !== superblock.blockCount)
        return 'outdated';
      sameAsHome.push(copy.equals(await readBlocks(workspace, target)));
    }
  }
  return sameAsHome.length > 0 && sameAsHome.every(Boolean) ? 'home' : 'pending';
}

/** A superblock for the journal, or undefined if it holds nothing to replay. */
export async function inferJournalSuperblock(survey: Survey, area: JournalArea): Promise<Buffer | undefined> {
  const { uuid } = survey.geometry;
  let first: Marker | undefined;
  for (const transaction of lastTransactions(area, await findMarkers(area, uuid))) {
    const isPending = (await compareWithHome(survey, area, transaction)) === 'pending';
    if (!isPending && protections.isOn('replay-only-pending')) break;
    [first] = transaction;
  }
  return first && superblockFor(uuid, area, first);
}
