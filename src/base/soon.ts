/** A result that is there at once when all that it needs is in memory. Such a function may throw as well as reject. */
export type Soon<T> = T | Promise<T>;

export function andThen<T, Next>(result: Soon<T>, next: (value: T) => Next): Soon<Next> {
  return result instanceof Promise ? result.then(next) : next(result);
}
