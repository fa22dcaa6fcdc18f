const text = (bytes) => Buffer.from(bytes ?? []).toString();

export const hasRoom = (value) => text(value).length < 2;
export const remove = (value, data) => text(value).includes(text(data)) && text(value).replace(text(data), '');

export function add(value, amount) {
  const sum = String(Number(text(value)) + Number(text(amount)));
  return { value: sum, result: sum };
}

export function vandalise(value) {
  value.fill(0);
  throw new Error('oops');
}

export const dawdle = async () => ({ value: 'late' });
export const swell = () => ({ value: new Uint8Array(2 ** 24 + 1) });
