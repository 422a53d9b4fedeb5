export class SubscriptionTable {}
