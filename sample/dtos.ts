import { Transform } from 'class-transformer';
import { IsNotEmpty, IsString, Matches, MaxLength } from 'class-validator';

export const NAME = /^\P{Cc}{1,24}$/u;

function Trimmed(): PropertyDecorator {
  return Transform(({ value }: { value: unknown }) => (typeof value === 'string' ? value.trim() : value));
}

export class SignInDto {
  @Trimmed()
  @Matches(NAME, { message: 'Pick a name of 1 to 24 characters.' })
  name!: string;
}

export class RoomDto {
  @IsString()
  room!: string;
}

export class PostDto extends RoomDto {
  @Trimmed()
  @MaxLength(280, { message: 'Keep it to 280 characters.' })
  @IsNotEmpty({ message: 'Write something first.' })
  text!: string;
}

export class NotificationDto {
  @Matches(NAME)
  to!: string;

  @MaxLength(280)
  @IsNotEmpty()
  text!: string;
}
