/** Where a record is kept: in a file on another drive, or with `-` in a pipe. */
import fs from 'node:fs';
import path from 'node:path';
import { text as readAll } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { Mutex } from 'async-mutex';
import { messageOf, Refusal } from '../../base/errors.js';
import { drivesUnder } from '../../os/drives-under.js';
import { syncFolderOf } from '../../os/storage.js';
import { formatLine, type Line, parseRecord, type Trial } from './record.js';

const STDOUT = 1;
const MAX_RECORD_BYTES = 256 * 2 ** 20;
const START = '{"trial":';

const appendFile = promisify(fs.appendFile);
const fdatasync = promisify(fs.fdatasync);

/** Messages may have been saved among its lines, and a cut may have left zeros, or only the first few letters. */
function isRecord(text: string): boolean {
  return text.includes(`\n${START}`) || START.startsWith(text.replaceAll('\0', '').trimStart().slice(0, START.length));
}

function readFile(file: string): string {
  const stat = fs.statSync(file, { throwIfNoEntry: false });
  if (!stat) return '';
  const text = stat.isFile() && stat.size <= MAX_RECORD_BYTES ? fs.readFileSync(file, 'latin1') : undefined;
  if (text === undefined || !isRecord(text))
    throw new Refusal(`${file} is not the record of a plug test; give --record another file`);
  return text;
}

/** A file that does not exist yet holds no trials. */
export async function readRecord(file: string): Promise<Trial[]> {
  return parseRecord(file === '-' ? await readAll(process.stdin) : readFile(file));
}

/** A record on a drive under test would lose the same writes that the drive does. */
export function refuseSameDrive(file: string, tested: readonly string[]): void {
  if (file === '-' && !fs.fstatSync(STDOUT).isFile()) return;
  const place = file === '-' ? `/proc/self/fd/${STDOUT}` : fs.existsSync(file) ? file : path.dirname(file);
  const drives = drivesUnder(place);
  const shared = tested.find((name) => drivesUnder(name).some((drive) => drives.includes(drive)));
  if (shared) {
    throw new Refusal(
      `the record would be on the same drive as ${shared}; keep it on another, or pipe it to another machine with --record -`,
    );
  }
}

export class RecordWriter {
  private readonly appending = new Mutex();
  private readonly fd: number;

  constructor(private readonly file: string) {
    try {
      this.fd = file === '-' ? STDOUT : fs.openSync(file, 'a');
      if (file !== '-') syncFolderOf(file);
    } catch (error) {
      throw this.refusal(error);
    }
  }

  append(line: Line): Promise<void> {
    return this.appending
      .runExclusive(() => this.write(formatLine(line)))
      .catch((error) => Promise.reject(this.refusal(error)));
  }

  private async write(text: string): Promise<void> {
    if (!fs.fstatSync(this.fd).isFile())
      return promisify<string, void>(process.stdout.write.bind(process.stdout))(text);
    await appendFile(this.fd, text);
    await fdatasync(this.fd);
  }

  private refusal(error: unknown): Refusal {
    return new Refusal(`cannot write the record to ${this.file}: ${messageOf(error)}`);
  }
}
