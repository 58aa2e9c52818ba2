// The one error that is expected. It shows that declaration files are checked, and with no DOM.
export declare const element: HTMLElement;
