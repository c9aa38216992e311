/** Checks the blocks of extended attributes, which several inodes may share. */
import { Errno } from '../src/base/errors.js';
import { readBlocks } from '../src/device/block-device.js';
import { readBlockXattrs, type Xattr, XattrBlockHeader, xattrBlockCrc } from '../src/ext4/xattr.js';
import { Xattrs } from '../src/fs/xattrs.js';
import { isUsable, type Report } from './inode-fields.js';
import type { Survey } from './survey.js';

export class XattrBlocks {
  private readonly sound = new Map<number, { stored: number; counted: number }>();

  constructor(private readonly survey: Survey) {}

  /** Returns whether the inode may keep the block. If not, what can be read of it is written to a new one. */
  async claim(ino: number, block: number, report: Report): Promise<boolean> {
    const { survey } = this;
    const known = this.sound.get(block);
    if (known) {
      known.counted++;
      return true;
    }
    const data =
      survey.geometry.holds(block, 1) && !survey.metadata.overlaps(block, 1)
        ? await readBlocks(survey.workspace, block)
        : undefined;
    const attributes = data && readBlockXattrs(data);
    if (!data || !attributes) {
      report('lossy', 'its block of extended attributes is damaged', 'drop them');
      return false;
    }
    const header = XattrBlockHeader.at(data);
    const isSealed = header.checksum === xattrBlockCrc(data, block, survey.geometry.checksumSeed);
    const isShared = survey.claimed.overlaps(block, 1);
    survey.claimed.add(block, 1);
    if (isSealed && !isShared && attributes.every(isUsable)) {
      this.sound.set(block, { stored: header.references, counted: 1 });
      return true;
    }
    report(
      isSealed && isShared ? 'unsafe' : 'lossy',
      'its block of extended attributes is damaged or in other use',
      'copy what is sound',
    );
    for (const attribute of attributes.filter(isUsable)) this.rewrite(ino, attribute);
    return false;
  }

  async checkReferenceCounts(): Promise<void> {
    const { workspace, findings, geometry } = this.survey;
    for (const [block, { stored, counted }] of this.sound) {
      if (stored === counted) continue;
      findings.add(
        'safe',
        `the attribute block ${block} counts ${stored} users, and has ${counted}`,
        'correct the count',
      );
      const data = await readBlocks(workspace, block);
      const header = XattrBlockHeader.at(data);
      header.references = counted;
      header.checksum = xattrBlockCrc(data, block, geometry.checksumSeed);
      await workspace.write(block, data);
    }
  }

  private rewrite(ino: number, attribute: Xattr): void {
    this.survey.mends.push((core) =>
      core
        .run((operation) => new Xattrs(operation.inode(ino)).set(attribute, attribute.value))
        .catch((error) => {
          if (!(error instanceof Errno)) throw error;
        }),
    );
  }
}
