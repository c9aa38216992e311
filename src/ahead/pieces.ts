/** Turns scattered blocks into few reads. */
import { BLOCKS_PER_MIB, type Run } from '../base/blocks.js';

/** One read of the drive. Nothing else waits longer than this for it. */
const PIECE_BLOCKS = BLOCKS_PER_MIB;

export interface Piece extends Run {
  /** The blocks to keep. The rest are gaps. */
  blocks: number[];
}

/** In disk order. A gap of up to `gapBlocks` is read through, also from one piece to the next. */
export function piecesOf(wanted: Iterable<number>, gapBlocks: number): Piece[] {
  const pieces: Piece[] = [];
  for (const block of Float64Array.from(wanted).sort()) {
    let piece = pieces.at(-1);
    if (!piece || block - (piece.start + piece.count) > gapBlocks) {
      piece = { start: block, count: 0, blocks: [] };
      pieces.push(piece);
    }
    while (block >= piece.start + PIECE_BLOCKS) {
      piece.count = PIECE_BLOCKS;
      piece = { start: piece.start + PIECE_BLOCKS, count: 0, blocks: [] };
      pieces.push(piece);
    }
    piece.count = block + 1 - piece.start;
    piece.blocks.push(block);
  }
  return pieces;
}
