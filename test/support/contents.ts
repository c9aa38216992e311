import { Random } from '../../src/sim/random.js';

/** The bytes that a writer gives the file of this name, so that a checker in another process knows them too. */
export function contentsOf(name) {
  const random = new Random(name);
  return random.bytes(1 + random.below(random.chance(0.05) ? 900_000 : 30_000));
}
