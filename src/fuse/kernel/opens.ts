/**
 * The kernel sends either every open of a mount or none, and each costs two requests. So they are answered only where
 * a mount option needs them.
 */
import fs from 'node:fs';
import { struct, u32 } from '../../base/struct.js';
import type { Filesystem } from '../../fs/filesystem.js';
import type { Opening } from '../../fs/flags.js';
import { BODY, type Handlers, type Request } from './connection.js';
import { OPEN_KEEP_CACHE, Opcode, OpenOut } from './protocol.js';

const { O_WRONLY, O_RDWR, O_APPEND } = fs.constants;
const OpenIn = struct(8, { flags: u32(0) });

function openingOf({ data }: Request): Opening {
  const { flags } = OpenIn.at(data, BODY);
  if (!(flags & (O_WRONLY | O_RDWR))) return 'read';
  return flags & O_APPEND ? 'append' : 'write';
}

export function openHandlers(
  filesystem: Filesystem,
  { seesEveryReader, checksOpens }: { seesEveryReader: boolean; checksOpens: boolean },
): Handlers {
  const handlers: Handlers = {};
  // Without `OPEN_KEEP_CACHE` the kernel drops what it has of the file or the listing.
  const opened = OpenOut.encode({ flags: seesEveryReader ? 0 : OPEN_KEEP_CACHE });
  if (seesEveryReader || checksOpens) {
    handlers[Opcode.Open] = async (request) => {
      await filesystem.checkOpen(request.node, openingOf(request));
      return opened;
    };
  }
  if (seesEveryReader) {
    handlers[Opcode.OpenDir] = () => opened;
    handlers[Opcode.ReleaseDir] = () => undefined;
  }
  return handlers;
}
