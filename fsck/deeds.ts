/** Checks what an adopted drive holds besides a volume: its signpost, and both copies of its deed. */
import { blockAt } from '../src/base/blocks.js';
import { openAdopted, readOrZeros } from '../src/volume/adopted.js';
import { AdoptedDrive } from '../src/volume/adopted-drive.js';
import { encodeDeed, encodeTable, Stage } from '../src/volume/adoption-format.js';
import type { Drive } from '../src/volume/roster.js';
import type { Findings } from './findings.js';

/** The blocks that are wrong, each with what it should hold. */
async function wrongBlocks(adopted: AdoptedDrive): Promise<[number, Buffer][]> {
  const { drive, deed } = adopted;
  const first = await readOrZeros(drive, 0);
  adopted.markBlock(0, first);
  const table = encodeTable(deed);
  const expected = new Map([[0, first]]);
  for (const block of deed.deedBlocks) expected.set(block, encodeDeed(deed));
  for (const blocks of deed.tableBlocks)
    for (const [index, block] of blocks.entries()) expected.set(block, blockAt(table, index));
  const wrong: [number, Buffer][] = [];
  // A power cut at the very end of adopt leaves one deed a stage behind the other.
  const behind = encodeDeed({ ...deed, stage: Stage.Adopting });
  for (const [block, data] of expected) {
    const stored = await readOrZeros(drive, block);
    if (!stored.equals(data) && !stored.equals(behind)) wrong.push([block, data]);
  }
  return wrong;
}

export async function checkDeeds(adopted: AdoptedDrive, findings: Findings): Promise<void> {
  for (const [block] of await wrongBlocks(adopted)) {
    const what = block === 0 ? "the drive's first sector" : `the copy of the drive's deed in block ${block}`;
    findings.add('safe', `${what} is damaged`, 'write it again');
  }
}

/** For before the volume is opened, whose first sync then makes it durable. */
export async function mendDeeds([{ name, device }]: readonly Drive[]): Promise<void> {
  if (device instanceof Error || device instanceof AdoptedDrive) return;
  const adopted = await openAdopted(device, name, { asksBackups: true });
  for (const [block, data] of adopted ? await wrongBlocks(adopted) : []) await device.write(block, data);
}
