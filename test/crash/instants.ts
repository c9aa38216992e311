/** Only the write that led to a state may be unfinished in it. */
function withoutLag(state, index, states) {
  const before = states[index - 1]?.files ?? new Map();
  const written = [...(state.lagging?.keys() ?? [])].filter(
    (id) => before.has(id) && before.get(id) !== state.files.get(id),
  );
  return { ...state, lagging: new Map(written.map((id) => [id, [before.get(id)]])) };
}

/**
 * What a cut may leave in lazy mode on a lying drive: the state at one instant, for all writers together and with no
 * file behind the others, where that instant is no more than `lagMs` before the cut.
 */
export class Instants {
  /** For each stretch of time between two fsyncs, the states that were allowed at its end. */
  stretches = [];
  finishedMs = new WeakMap();

  constructor(clock, models, lagMs) {
    Object.assign(this, { clock, models, lagMs });
  }

  noteFinished(model) {
    this.finishedMs.set(model.state, this.clock.nowMs());
  }

  /** Call just before a model gives up states. */
  endStretch() {
    const expected = this.models.map(({ root, allowed }) => ({ root, allowed }));
    this.stretches.push({ endMs: this.clock.nowMs(), expected });
  }

  /** Everything so far is durable even on a lying drive. */
  forget() {
    this.stretches = [];
  }

  /** The result of a cut now must meet one of these, which come newest first. */
  alternatives() {
    const earliestMs = this.clock.nowMs() - this.lagMs;
    const recent = this.stretches.filter(({ endMs }) => endMs >= earliestMs).map(({ expected }) => expected);
    const stillAllowed = ({ root, allowed }) => {
      const lastDue = allowed.findLastIndex((state) => this.finishedMs.get(state) <= earliestMs);
      return { root, allowed: allowed.map(withoutLag).slice(Math.max(0, lastDue)) };
    };
    return [this.models, ...recent.toReversed()].map((expected) => expected.map(stillAllowed));
  }
}
