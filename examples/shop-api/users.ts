import { Injectable, UnauthorizedException } from "@nestjs/common";
import type { CanActivate, ExecutionContext } from "@nestjs/common";
import type { Actor } from "model-state-graph";

export interface User extends Actor {
  id: string;
  role: "customer" | "manager" | "payments";
}

const users: User[] = [
  { id: "ann", role: "customer" },
  { id: "bob", role: "customer" },
  { id: "mia", role: "manager" },
  { id: "payments", role: "payments" },
];

/** Believes the header `x-user`. A real shop checks a session here, and a webhook's signature. */
@Injectable()
export class SignIn implements CanActivate {
  canActivate(execution: ExecutionContext) {
    const request = execution.switchToHttp().getRequest();
    request.user = users.find(({ id }) => id === request.headers["x-user"]);
    if (!request.user) throw new UnauthorizedException("Name a user in the header x-user");
    return true;
  }
}
