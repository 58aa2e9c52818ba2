export interface Message {
  text: string;
}

export interface Subscription {
  channel: string;
}

export interface Publication extends Message, Subscription {}
