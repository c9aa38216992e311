/** POSIX ACLs. ext4 stores a shorter form than programs see: only named users and groups carry an id. */

export enum AclTag {
  Owner = 1,
  User = 2,
  OwningGroup = 4,
  Group = 8,
  Mask = 16,
  Other = 32,
}

export interface AclEntry {
  tag: AclTag;
  permissions: number;
  id: number;
}

export type AclForm = 'stored' | 'public';

const VERSIONS: Record<AclForm, number> = { stored: 1, public: 2 };
const NO_ID = 0xffffffff;

function entryBytes(tag: AclTag, form: AclForm): number {
  return form === 'public' || tag === AclTag.User || tag === AclTag.Group ? 8 : 4;
}

export function parseAcl(value: Buffer, form: AclForm): AclEntry[] | undefined {
  if (value.length < 4 || value.length % 4 !== 0 || value.readUInt32LE() !== VERSIONS[form]) return undefined;
  const entries: AclEntry[] = [];
  for (let at = 4; at < value.length; ) {
    const tag = value.readUInt16LE(at);
    const length = entryBytes(tag, form);
    if (!(tag in AclTag) || at + length > value.length) return undefined;
    entries.push({
      tag,
      permissions: value.readUInt16LE(at + 2),
      id: length === 8 ? value.readUInt32LE(at + 4) : NO_ID,
    });
    at += length;
  }
  return entries;
}

export function encodeAcl(entries: readonly AclEntry[], form: AclForm): Buffer {
  const value = Buffer.alloc(4 + 8 * entries.length);
  let at = value.writeUInt32LE(VERSIONS[form]);
  for (const { tag, permissions, id } of entries) {
    value.writeUInt16LE(tag, at);
    value.writeUInt16LE(permissions, at + 2);
    if (entryBytes(tag, form) === 8) value.writeUInt32LE(id, at + 4);
    at += entryBytes(tag, form);
  }
  return value.subarray(0, at);
}
