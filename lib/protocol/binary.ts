/** Whether `JSON.stringify` would mangle this payload because it is bytes. */
export function isBinary(data: unknown): boolean {
  // The tag works across realms, and where there is no Blob.
  return ArrayBuffer.isView(data) || /(ArrayBuffer|Blob|File)]$/.test(Object.prototype.toString.call(data));
}
