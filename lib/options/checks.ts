import { quote } from '../common/log.js';
import { didYouMean } from '../common/nearest.js';
import { isRecord } from '../common/values.js';

// Each check takes the option's full name and its value, and gives the value to use. Undefined means the default.

export function badOption(name: string, expected: string, value: unknown, fix = ''): Error {
  return new Error(`${name} must be ${expected}, but it is ${show(value)}.${fix}`);
}

function show(value: unknown): string {
  if (typeof value === 'string') return `the text ${quote(value)}`;
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'a list';
  return isRecord(value) ? 'an object' : String(value);
}

export function record(name: string, value: unknown, keys?: readonly string[]): Record<string, unknown> {
  if (value === undefined) return {};
  if (!isRecord(value)) throw badOption(name, 'an object', value);
  const unknown = keys && Object.keys(value).find((key) => !keys.includes(key));
  if (!keys || unknown === undefined) return value;
  throw new Error(
    `${name} has the unknown key ${quote(unknown)}.${didYouMean(unknown, keys)} The keys are: ${keys.join(', ')}.`,
  );
}

export function flag(name: string, value: unknown, fallback: boolean): boolean {
  if (value === undefined) return fallback;
  if (typeof value === 'boolean') return value;
  const fix = typeof value === 'string' ? " For a value from the environment, write value === 'true'." : '';
  throw badOption(name, 'true or false', value, fix);
}

export function count(name: string, value: unknown, fallback: number, min: number, max: number): number {
  if (value === undefined) return fallback;
  const whole = Number.isInteger(value) || value === Infinity;
  if (whole && (value as number) >= min && (value as number) <= max) return value as number;
  const range = max === Infinity ? `of at least ${min}, or Infinity` : `from ${min} to ${max}`;
  const fix = typeof value === 'string' ? ' For a value from the environment, write Number(value).' : '';
  throw badOption(name, `a whole number ${range}`, value, fix);
}

export function text(name: string, value: unknown): string | undefined {
  if (value === undefined || (typeof value === 'string' && value.trim() !== '')) return value;
  throw badOption(name, 'a non-empty string', value);
}

export function list(name: string, value: unknown): readonly unknown[] {
  if (value === undefined) return [];
  if (Array.isArray(value)) return value;
  throw badOption(name, 'a list', value, ' Put it in square brackets.');
}

export function texts(name: string, value: unknown): string[] {
  return list(name, value).map((item, index) => text(`${name}[${index}]`, item ?? null)!);
}
