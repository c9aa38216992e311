/**
 * Says which states are allowed after a crash, for one writer in its own directory.
 *
 * The names must be those after some operation, no earlier than the last fsync that returned. Written data is held in
 * memory at first, so a file may lag behind them: as far back as its own last fsync, its last truncation, or the
 * rename that put it in another file's place. Its size lies between what it was then and what it is, and each byte is
 * one that the file has had since then. So a size that is ahead of its data shows as zeros that are not allowed.
 */
const FOLDER = -1;

function written(before, offset, data) {
  const after = Buffer.alloc(Math.max(before.length, offset + data.length));
  before.copy(after);
  data.copy(after, offset);
  return after;
}

/** The state after an operation, or undefined if the operation does not apply. */
function next({ names, files, lagging }, operation) {
  const { kind, path, to } = operation;
  const state = { names: new Map(names), files: new Map(files), lagging: new Map(lagging) };
  const id = names.get(path);
  const isFile = id !== undefined && id !== FOLDER;
  const hasParent = (child) =>
    child.lastIndexOf('/') === 0 || names.get(child.slice(0, child.lastIndexOf('/'))) === FOLDER;
  const below = (parent) => [...names.keys()].filter((other) => other.startsWith(`${parent}/`));
  if (kind === 'create' || kind === 'mkdir') {
    if (id !== undefined || !hasParent(path)) return undefined;
    state.names.set(path, kind === 'mkdir' ? FOLDER : files.size);
    if (kind === 'create') state.files.set(files.size, Buffer.alloc(0));
  } else if (kind === 'rmdir') {
    if (id !== FOLDER || below(path).length > 0) return undefined;
    state.names.delete(path);
  } else if (kind === 'rename') {
    const isOnto = isFile
      ? names.get(to) !== FOLDER && names.get(to) !== id
      : !names.has(to) && !to.startsWith(`${path}/`);
    if (id === undefined || !isOnto || !hasParent(to)) return undefined;
    if (names.has(to)) state.lagging.delete(id);
    for (const moved of [path, ...below(path)]) {
      state.names.delete(moved);
      state.names.set(to + moved.slice(path.length), names.get(moved));
    }
  } else if (!isFile) return undefined;
  else if (kind === 'unlink') state.names.delete(path);
  else if (kind === 'link') {
    if (names.has(to) || !hasParent(to)) return undefined;
    state.names.set(to, id);
  } else if (kind === 'truncate') {
    state.files.set(id, Buffer.concat([files.get(id)], operation.size));
    state.lagging.delete(id);
  } else {
    state.lagging.set(id, [...(state.lagging.get(id) ?? []), files.get(id)]);
    state.offset = kind === 'append' ? files.get(id).length : operation.offset;
    state.files.set(id, written(files.get(id), state.offset, operation.data));
  }
  return state;
}

function bytesAreAllowed(found, versions) {
  if (versions.some((version) => version.equals(found))) return true;
  for (let from = 0; from < found.length; from += 512) {
    const to = Math.min(found.length, from + 512);
    if (versions.some((version) => version.length >= to && version.compare(found, from, to, from, to) === 0)) continue;
    for (let at = from; at < to; at++) if (!versions.some((version) => version[at] === found[at])) return false;
  }
  return true;
}

function matches(tree, [state, ...later]) {
  if (tree.size !== state.names.size) return false;
  const inodes = new Map();
  for (const [path, id] of state.names) {
    const found = tree.get(path);
    if (!found || (id === FOLDER) !== (found.data === undefined)) return false;
    if (id === FOLDER) continue;
    if ((inodes.get(id) ?? found.ino) !== found.ino) return false;
    inodes.set(id, found.ino);
    const reached = [...(state.lagging?.get(id) ?? []), state.files.get(id)];
    if (found.data.length < reached[0].length || found.data.length > reached.at(-1).length) return false;
    if (!bytesAreAllowed(found.data, [...reached, ...later.map(({ files }) => files.get(id))])) return false;
  }
  return new Set(inodes.values()).size === inodes.size;
}

export class Model {
  constructor(root, state = { names: new Map(), files: new Map() }) {
    this.root = root;
    /** The durable state, and every one since. */
    this.allowed = [state];
  }

  get state() {
    return this.allowed.at(-1);
  }

  /** Performs the operation on the filesystem too. Returns false if it does not apply. */
  async perform(paths, operation) {
    const state = next(this.state, operation);
    if (!state) return false;
    this.allowed = [...this.allowed, state];
    const [path, to] = [operation.path, operation.to].map((relative) => this.root + relative);
    const actions = {
      create: () => paths.create(path),
      mkdir: () => paths.mkdir(path),
      rmdir: () => paths.remove(path, true),
      unlink: () => paths.remove(path),
      link: () => paths.link(path, to),
      rename: () => paths.rename(path, to),
      truncate: () => paths.truncate(path, operation.size),
      write: () => paths.write(path, state.offset, operation.data),
      append: () => paths.write(path, state.offset, operation.data),
    };
    await actions[operation.kind]();
    return true;
  }

  noteDurable() {
    this.allowed = [{ ...this.state, lagging: new Map() }];
  }

  /** An fsync of one file, or of the writer's folder if there is no such file. Other files may go on lagging. */
  async fsync(paths, path) {
    const id = this.state.names.get(path);
    await paths.fs.sync(await paths.ino(id === undefined ? this.root : this.root + path));
    const lagging = new Map(this.state.lagging);
    lagging.delete(id);
    this.allowed = [{ ...this.state, lagging }];
  }
}

/** `expected` holds each writer's root and allowed states. Returns the first root that is in no allowed state. */
export async function firstViolation(paths, expected) {
  for (const { root, allowed } of expected) {
    if (!(await paths.stat(root))) return root;
    const tree = new Map([...(await paths.tree(root))].map(([path, entry]) => [path.slice(root.length), entry]));
    if (!allowed.some((_, index) => matches(tree, allowed.slice(index)))) return root;
  }
  return undefined;
}
