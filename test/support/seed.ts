/** Every seeded test starts from this, so `SEED=7 npm test` tries other cases and a failure can be replayed. */
export const SEED = Number(process.env.SEED ?? 1);

/** Wraps a test's body so that a failure says how to run it again. */
export function seeded(body) {
  return async function () {
    try {
      await body.call(this, SEED);
    } catch (error) {
      error.message += `\nreplay: SEED=${SEED} npm test -- --fgrep ${JSON.stringify(this.test.title)}`;
      throw error;
    }
  };
}

/** Resolves to what a promise rejects with, and fails if it does not reject. */
export async function failureOf(promise) {
  const outcome = await promise.then(
    () => undefined,
    (error) => ({ error }),
  );
  if (!outcome) throw new Error('expected a failure, but it succeeded');
  return outcome.error;
}
