const text = (bytes) => Buffer.from(bytes ?? []).toString();

export const count = (value) => ({ value: String(Number(text(value)) + 1) });
export const inflate = (_value, length) => ({ result: new Uint8Array(Number(text(length))) });
export const always = () => true;
export const never = () => false;
export const rest = () => '';

export function cannotConnect() {
  throw new Error('connection refused');
}

export function block(_value, durationMs) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, Number(text(durationMs)));
}
