/**
 * A program for the tests of file handles. It runs in a mount, and prints JSON.
 * `save PATH...` gives each path's handle. `open` takes such handles on its input, and says what each one opens.
 */
import fs from 'node:fs';
import { constants } from 'node:os';
import koffi from 'koffi';

const libc = koffi.load(null);
const nameToHandle = libc.func('int name_to_handle_at(int, str, void *, void *, int)');
const openByHandle = libc.func('int open_by_handle_at(int, void *, int)');
const HERE = -100;
const MAX_HANDLE_BYTES = 128;

const errnoName = (errno) => Object.keys(constants.errno).find((name) => constants.errno[name] === errno);

function save(path) {
  const handle = Buffer.alloc(8 + MAX_HANDLE_BYTES);
  handle.writeUInt32LE(MAX_HANDLE_BYTES);
  if (nameToHandle(HERE, path, handle, Buffer.alloc(8), 0) < 0) throw new Error(errnoName(koffi.errno()));
  return handle.toString('hex');
}

/** A file's text, a directory's path as the kernel has worked it out, or the errno. */
function open(handle) {
  const fd = openByHandle(HERE, Buffer.from(handle, 'hex'), fs.constants.O_RDONLY);
  if (fd < 0) return errnoName(koffi.errno());
  if (fs.fstatSync(fd).isFile()) return fs.readFileSync(fd, 'utf8');
  return `.${fs.readlinkSync(`/proc/self/fd/${fd}`).slice(process.cwd().length)}`;
}

const [action, ...paths] = process.argv.slice(2);
const results =
  action === 'save'
    ? paths.map((path) => [path, save(path)])
    : Object.entries(JSON.parse(fs.readFileSync(0, 'utf8'))).map(([path, handle]) => [path, open(handle)]);
console.log(JSON.stringify(Object.fromEntries(results)));
