/**
 * Each step that exists only to keep data safe asks here first, by a name of its own, and the answer is always yes.
 * No option, variable or export changes that. A test's control replaces `isOn` in its own process, to show the harm
 * that the step prevents.
 */
export const protections = {
  isOn: (_name: string): boolean => true,
};
