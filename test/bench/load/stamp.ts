// A message's text is `~`, its sender, channel and sequence number in fixed columns, then padding. That lets a
// receiver check every message without decoding the frame.

export const STAMP = 0x7e;
const QUOTE = 0x22;

/** About what a protocol adds around the text. */
const ENVELOPE_BYTES = 48;

export interface Stamp {
  sender: number;
  channel: number;
  sequence: number;
}

export function textLength(messageBytes: number): number {
  return messageBytes - ENVELOPE_BYTES;
}

export function stampedText({ sender, channel, sequence }: Stamp, length: number): string {
  return `~${100 + sender}${100_000 + channel}${100_000_000 + sequence}`.padEnd(length, 'x');
}

export function readStamp(bytes: Buffer, at: number, length: number): Stamp {
  if (bytes[at + length] !== QUOTE) {
    throw new Error(`A message changed its length: ${bytes.toString('utf8', at, at + length + 1)}`);
  }
  return {
    sender: digits(bytes, at + 2, 2),
    channel: digits(bytes, at + 5, 5),
    sequence: digits(bytes, at + 11, 8),
  };
}

function digits(bytes: Buffer, at: number, count: number): number {
  let value = 0;
  for (let i = at; i < at + count; i++) value = value * 10 + bytes[i]! - 0x30;
  return value;
}
