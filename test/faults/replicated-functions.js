export const swap = (value, next) => ({ value: next, result: value });
