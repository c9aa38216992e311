/**
 * The ioctls behind chattr and lsattr. Before the kernel passes on a change of flags, it checks that the caller owns
 * the file, and has the capability that immutable and append-only need.
 */
import { Errno } from '../../base/errors.js';
import { struct, u32 } from '../../base/struct.js';
import type { Filesystem } from '../../fs/filesystem.js';
import { Flag } from '../../fs/flags.js';
import { BODY, type Connection, type Request } from './connection.js';
import { inoOf } from './replies.js';

/** The command's argument follows each of these. */
const IoctlIn = struct(32, { command: u32(12), outBytes: u32(28) });
const IoctlOut = struct(16, { result: u32(0) });

const Word = struct(4, { value: u32(0) });
/** `struct fsxattr`: the same flags as XFS numbers them, and a project. */
const XfsAttributes = struct(28, { flags: u32(0), project: u32(12) });

/** Each is matched whole. One that differs in its size or direction has not been through the kernel's checks. */
enum Command {
  GetFlags = 0x80086601,
  SetFlags = 0x40086602,
  GetGeneration = 0x80087601,
  GetXfsAttributes = 0x801c581f,
  SetXfsAttributes = 0x401c5820,
}

const XFS_FLAGS: [xfs: number, ext4: Flag][] = [
  [0x8, Flag.Immutable],
  [0x10, Flag.AppendOnly],
  [0x20, Flag.Sync],
  [0x40, Flag.NoAtime],
  [0x80, Flag.NoDump],
  [0x200, Flag.InheritsProject],
  [0x8000, Flag.Dax],
];

function toXfsFlags(flags: number): number {
  return XFS_FLAGS.reduce((result, [xfs, ext4]) => (flags & ext4 ? result | xfs : result), 0);
}

/** The flags that XFS has no number for stay as they are. */
function withXfsFlags(flags: number, xfsFlags: number): number {
  return XFS_FLAGS.reduce((result, [xfs, ext4]) => (xfsFlags & xfs ? result | ext4 : result & ~ext4), flags);
}

interface Durability {
  sync(ino: number): Promise<void>;
  syncsChanges: boolean;
}

export function ioctlHandler(
  filesystem: Filesystem,
  connection: Connection,
  { sync, syncsChanges }: Durability,
): (request: Request) => Promise<Buffer> {
  async function setFlags(node: number, flags: number): Promise<Buffer> {
    const ino = inoOf(node);
    await filesystem.setFlags(ino, flags);
    if (syncsChanges || filesystem.isSynchronous(ino)) await sync(ino);
    // The kernel does not expect an ioctl to change the ctime.
    await connection.invalidate(node, -1);
    return Buffer.alloc(0);
  }

  async function run(command: Command, node: number, argument: Buffer): Promise<Buffer> {
    const ino = inoOf(node);
    if (command === Command.GetFlags) return Word.encode({ value: await filesystem.flags(ino) });
    if (command === Command.GetGeneration) return Word.encode({ value: (await filesystem.attributes(ino)).generation });
    if (command === Command.GetXfsAttributes) {
      return XfsAttributes.encode({ flags: toXfsFlags(await filesystem.flags(ino)) });
    }
    if (command === Command.SetFlags) return setFlags(node, Word.at(argument).value);
    const given = XfsAttributes.at(argument);
    if (given.project !== 0) throw new Errno('EOPNOTSUPP');
    return setFlags(node, withXfsFlags(await filesystem.flags(ino), given.flags));
  }

  return async ({ node, data }) => {
    const { command, outBytes } = IoctlIn.at(data, BODY);
    if (!(command in Command)) throw new Errno('ENOTTY');
    const result = await run(command, node, data.subarray(BODY + IoctlIn.sizeBytes));
    return Buffer.concat([IoctlOut.encode({ result: 0 }), result.subarray(0, outBytes)]);
  };
}
