/** What stands in for CRC-32C on filesystems and journals from before `metadata_csum`. */

/** The seed where there is no `metadata_csum`. Sealing with it does nothing, and every structure counts as sealed. */
export const NO_CHECKSUMS = -1;

function byteTable(shift: (register: number) => number, place: number): Int32Array {
  return Int32Array.from({ length: 256 }, (_, byte) => {
    let register = byte << place;
    for (let bit = 0; bit < 8; bit++) register = shift(register);
    return register;
  });
}

const CRC16_TABLE = byteTable((register) => (register >>> 1) ^ (register & 1 ? 0xa001 : 0), 0);
const CRC32_TABLE = byteTable((register) => (register << 1) ^ (register < 0 ? 0x04c11db7 : 0), 24);

/** The ANSI CRC-16 of group descriptors under `uninit_bg`. */
export function crc16(register: number, data: Uint8Array): number {
  let crc = register;
  for (const byte of data) crc = (crc >>> 8) ^ CRC16_TABLE[(crc ^ byte) & 0xff];
  return crc;
}

/** The CRC-32 of a whole transaction under version 1 of the journal's checksums. It takes the high bit first. */
export function bigEndianCrc32(register: number, data: Uint8Array): number {
  let crc = register | 0;
  for (let at = 0; at < data.length; at++) crc = (crc << 8) ^ CRC32_TABLE[(crc >>> 24) ^ data[at]];
  return crc >>> 0;
}
